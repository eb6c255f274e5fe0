"""The time from starting Python to an answer, with the compile cache and without it."""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gsf
from scenarios.bench.timing import Row, duration

_IMPORTS = """
import numpy as np
from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor
"""
_FIRST_STEP = f"""{_IMPORTS}
flt = GaussianSumFilter(GaussianMixture.gaussian(1, 4), Motion.linear(1, 1), Sensor(np.square, 1))
flt.predict()
assert flt.update(4).splits
"""
SMALL_JOBS = {
    "The README's program": f"""{_IMPORTS}
prior = GaussianMixture.gaussian([6, 4], 16 * np.eye(2))
motion, beacon = Motion.linear(np.eye(2), 0.1 * np.eye(2)), Sensor(np.linalg.norm, 0.5**2)
answer = GaussianSumFilter(prior, motion, beacon).run([10.0, 10.3, 9.8]).means[-1]
""",
    "A linear filter and smoother, 200 samples": f"""{_IMPORTS}
prior = GaussianMixture.gaussian(np.zeros(4), 100 * np.eye(4))
motion = Motion.linear(np.eye(4) + np.eye(4, k=2), 0.1 * np.eye(4))
sensor = Sensor.linear(np.eye(2, 4), np.eye(2))
zs = np.random.default_rng(0).normal(size=(200, 2)).cumsum(axis=0)
filtered = GaussianSumFilter(prior, motion, sensor).run(zs)
answer = GaussianSumFilter(prior, motion, sensor).smooth(zs).means[0] - filtered.means[0]
""",
    "A filterpy loop, 100 steps": f"""{_IMPORTS}
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
F, sds = np.eye(4) + np.eye(4, k=2), np.array([5, 0.01])
def radar(x):
    return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])])
points = MerweScaledSigmaPoints(4, 1, 2, -1)
ukf = UnscentedKalmanFilter(4, 2, 1.0, radar, lambda x, dt: F @ x, points)
ukf.x, ukf.P = np.array([1000.0, 500, 0, 0]), np.diag([100.0, 100, 10, 10]) ** 2
ukf.Q, ukf.R = 0.01 * np.eye(4), np.diag(sds**2)
ukf = GaussianSumFilter.from_filterpy(ukf)
rng, truth = np.random.default_rng(0), np.array([1050.0, 450, 5, 3])
for _ in range(100):
    truth = F @ truth
    ukf.predict()
    ukf.update(radar(truth) + rng.normal(0, sds))
answer = ukf.x
""",
}
_WARM_UP = "import gsf; gsf.warm_up()"
_ON_CORES = "import os; os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{}]); "
# Prints the least processor time of a routine step, and then of one that splits.
_STEPS = f"""{_IMPORTS}
import time
def least(h, variance, steps):
    def once():
        prior = GaussianMixture.gaussian([6, 4], [variance, variance])
        motion = Motion(lambda x, dt: x, [0.01, 0.01], vectorized=True)
        flt = GaussianSumFilter(prior, motion, Sensor(h, 0.25, vectorized=True))
        start, z = time.process_time(), np.array([7.0])
        for _ in range(steps):
            flt.predict()
            flt.update(z)
        return (time.process_time() - start) / steps
    return min(once() for _ in range(30))
print(least(lambda x: x[:, 0], 1, 2000), least(lambda x: np.hypot(x[:, 0], x[:, 1]), 16, 30))
"""
_NOISE = 1.1  # A ratio of times under this is a tie.


class _Install(NamedTuple):
    """A copy of one version's packages, whose cache can be emptied."""

    folder: Path

    @classmethod
    def of(cls, source: Path, folder: Path) -> "_Install":
        without_cache = shutil.ignore_patterns("*.nb[ic]")
        for name in ("gsf", "splitting", "scenarios", "examples"):
            if (source / name).is_dir():
                shutil.copytree(source / name, folder / name, ignore=without_cache)
        install = cls(folder)
        install.output("import compileall; compileall.compile_dir('.', quiet=1)")  # as pip does
        return install

    def output(self, code: str, home: str = "home") -> str:
        """Run a program in a new interpreter."""
        environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
        environment |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(self.folder / home))
        environment |= {"MPLBACKEND": "Agg", "MPLCONFIGDIR": str(self.folder / "matplotlib")}
        command = [sys.executable, "-c", code]
        return subprocess.check_output(command, cwd=self.folder, env=environment, text=True)

    def seconds(self, code: str, home: str = "home") -> float:
        """Return a program's elapsed time."""
        start = time.perf_counter()
        self.output(code, home)
        return time.perf_counter() - start

    def cold_seconds(self, code: str) -> float:
        """Return a program's elapsed time with no cache."""
        for file in list(self.folder.rglob("*.nb[ic]")):
            file.unlink()
        return self.seconds(code)

    def make_read_only(self) -> None:
        """Put a file where the cache's folder would go: that stops even root."""
        shutil.rmtree(cache := self.folder / "gsf" / "kernels" / "__pycache__")
        cache.touch()


def startup(quick: bool, against: Path | None = None) -> Iterator[Row]:
    """Time first answers, beside those of the version in the folder `against` if there is one."""
    if against is not None and not (against / "gsf" / "__init__.py").is_file():
        raise ValueError(f"--against needs a checkout of this library, but {against} has no gsf/")
    source, rounds = Path(gsf.__path__[0]).parent, 1 if quick else 5
    with tempfile.TemporaryDirectory() as name:
        warm, cold = (_Install.of(source, Path(name, each)) for each in ("warm", "cold"))
        other = None if against is None or quick else _Install.of(against, Path(name, "other"))
        if quick:
            from gsf.kernels.compiler.cache import folders

            for file in (file for folder in folders().read for file in folder.glob("*.nb[ic]")):
                shutil.copy(file, warm.folder / "gsf" / "kernels" / "__pycache__")
        else:
            yield from _warm_up(warm)
        yield from _small_jobs(warm, cold, other, rounds, 1 if quick else len(SMALL_JOBS))
        if not quick:
            yield from _examples(cold, other)
            yield from _warm_starts(warm, other)
            yield from _read_only(cold)


def _warm_up(install: _Install) -> Iterator[Row]:
    if not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2:
        yield Row("warm_up(), no cache", duration(install.cold_seconds(_WARM_UP)))
        return
    one, two = (install.cold_seconds(_ON_CORES.format(cores) + _WARM_UP) for cores in (1, 2))
    result = f"{one / two:.2f}× ({duration(two)} against {duration(one)})"
    yield Row("warm_up(), two cores against one", result, "≥ 1.6×", one / two >= 1.6)


def _small_jobs(
    warm: _Install, cold: _Install, other: _Install | None, rounds: int, count: int
) -> Iterator[Row]:
    for name, code in list(SMALL_JOBS.items())[:count]:
        pairs = [(cold.cold_seconds(code), warm.seconds(code)) for _ in range(rounds)]
        without, cached = map(statistics.median, zip(*pairs, strict=True))
        result = f"{duration(without)}, against {duration(cached)} with it"
        if other is not None:
            result += f"; the other version {duration(other.cold_seconds(code))}"
        yield Row(f"{name}, no cache", result, "≤ 2×", without <= 2 * cached)


def _examples(ours: _Install, other: _Install | None) -> Iterator[Row]:
    """Time the examples, which only a checkout has. Both versions run the other one's."""
    ratios = []
    for install in filter(None, (ours, other)):
        install.output("import matplotlib.pyplot")  # which lists the fonts, once
    for script in sorted((other or ours).folder.glob("examples/*.py")):
        code = f"import runpy; runpy.run_path({str(script)!r}, run_name='__main__')"
        work, seconds = f"Example {script.stem}, no cache", ours.cold_seconds(code)
        if other is None:
            yield Row(work, duration(seconds))
            continue
        ratios.append(seconds / (theirs := other.cold_seconds(code)))
        yield _beside(work, seconds, theirs, 1.0)
    if ratios:
        median = statistics.median(ratios)
        yield Row("The median example", f"{median:.2f} of the other's", "≤ 0.5", median <= 0.5)


def _warm_starts(ours: _Install, other: _Install | None) -> Iterator[Row]:
    installs = [ours] if other is None else [ours, other]
    installs[-1].output(_WARM_UP)
    works = "Python and import gsf", "Python to a first split", "A routine step", "A splitting step"

    def times(install: _Install) -> list[float]:
        steps = map(float, install.output(_STEPS).split())
        return [install.seconds("import gsf"), install.seconds(_FIRST_STEP), *steps]

    least = np.min([[times(each) for each in installs] for _ in range(7)], axis=0)
    for work, best in zip(works, least.T.tolist(), strict=True):
        work += ", with the cache"
        yield _beside(work, best[0], best[-1], _NOISE) if other else Row(work, duration(best[0]))


def _read_only(install: _Install) -> Iterator[Row]:
    install.make_read_only()
    nowhere = install.seconds(_FIRST_STEP, home="gsf/kernels/__pycache__")
    yield Row("A first split, with a read-only install and home", duration(nowhere))


def _beside(work: str, ours: float, theirs: float, most: float) -> Row:
    result = f"{ours / theirs:.2f} of the other's ({duration(ours)} against {duration(theirs)})"
    return Row(work, result, f"≤ {most:g}", ours <= most * theirs)
