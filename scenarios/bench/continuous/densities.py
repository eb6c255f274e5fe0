"""Predicted and smoothed densities of differential equations, against independent references."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, stats

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor, fit_parameters
from scenarios.arrays import Array
from scenarios.bench.timing import Row

MU = 398600.4418  # km³/s²
SPANS = 0.01, 0.1, 1.0, 10.0  # in time constants
_WELL_NODES = np.linspace(-3, 3, 400)


class Cells(NamedTuple):
    """A density of one coordinate, as the masses of small cells."""

    centres: Array
    masses: Array
    widths: Array

    @classmethod
    def of(cls, law: Any) -> "Cells":
        """Divide one of SciPy's distributions."""
        edges = law.ppf(stats.norm.cdf(np.linspace(-5, 5, 1001)))
        return cls((edges[1:] + edges[:-1]) / 2, np.diff(law.cdf(edges)), np.diff(edges))

    def divergence(self, mixture: GaussianMixture) -> float:
        """Return the KL divergence from this density to a mixture."""
        logs = np.log(np.maximum(self.masses, 1e-300) / self.widths)
        return float(self.masses @ (logs - mixture.logpdf(self.centres[:, None])))


class Diffusion(NamedTuple):
    """An equation in one coordinate with a time constant of 1, and its exact density at a time."""

    motion: Motion
    prior: GaussianMixture
    exact: Callable[[float], Cells]
    bounds: tuple[float, float] | None = None

    def filter(self, sensor: Sensor | None = None) -> GaussianSumFilter:
        """Return the filter at time 0."""
        return GaussianSumFilter(self.prior, self.motion, sensor, bounds=self.bounds)


def well_transition(density: float, dt: float) -> Array:
    """Return the chances of going from node to node, by Fokker and Planck's equation on a grid."""
    h = _WELL_NODES[1] - _WELL_NODES[0]
    spread, push = density / 2 / h**2, (_WELL_NODES - _WELL_NODES**3) / 2 / h
    rates = np.diag((spread + push)[:-1], 1) + np.diag((spread - push)[1:], -1)
    return np.asarray(linalg.expm(dt * (rates - np.diag(rates.sum(axis=1)))))


def _on_nodes(masses: Array) -> Cells:
    return Cells(_WELL_NODES, masses / masses.sum(), np.gradient(_WELL_NODES))


def double_well(density: float = 0.5, mean: float = 0.8, sd: float = 0.2) -> Diffusion:
    """The equation dx = (x − x³) dt + dW."""
    start = stats.norm(mean, sd).pdf(_WELL_NODES)
    return Diffusion(
        Motion.continuous(lambda t, x: x - x**3, density, vectorized=True),
        GaussianMixture.gaussian(mean, sd**2),
        lambda t: _on_nodes(start @ well_transition(density, t)),
    )


def proportional(rate: float = -1.0, sd: float = 0.5) -> Diffusion:
    """The equation dx = rate x dt + sd x dW from 1, which is lognormal."""
    return Diffusion(
        Motion.continuous(rate, sd**2, vectorized=True, diffusion=lambda t, x: x),
        GaussianMixture.gaussian(1, 0),
        lambda t: Cells.of(stats.lognorm(sd * t**0.5, scale=np.exp((rate - sd**2 / 2) * t))),
    )


def square_root(sd: float = 0.8, start: float = 0.3) -> Diffusion:
    """Cox, Ingersoll and Ross's (1985) dx = (1 − x) dt + sd √x dW, which is noncentral χ²."""

    def exact(t: float) -> Cells:
        scale = -(sd**2) * np.expm1(-t) / 4
        return Cells.of(stats.ncx2(4 / sd**2, start * np.exp(-t) / scale, scale=scale))

    motion = Motion.continuous(lambda t, x: 1 - x, sd**2, True, diffusion=lambda t, x: np.sqrt(x))
    return Diffusion(motion, GaussianMixture.gaussian(start, 0), exact, (0, np.inf))


def divergence(case: Diffusion, t: float) -> float:
    """Return the KL divergence of one prediction."""
    (flt := case.filter()).predict(t)
    return case.exact(t).divergence(flt.mixture)


def quantile_gap(case: Diffusion, t: float, counts: tuple[int, ...]) -> float:
    """Return the most, in sds, that forecasts with so many times differ in a 5 or 95 % quantile."""
    times = [np.linspace(0, t, count + 1)[1:] for count in counts]
    ends = [(case.filter().forecast(each).mixtures or ())[-1] for each in times]
    gaps = np.ptp([end.quantile([0.05, 0.95]) for end in ends], axis=0)
    return float(gaps.max() / np.sqrt(ends[0].cov().item()))


def gravity(t: float, x: Array) -> Array:
    """Return the rates (points, 6) of positions and velocities about the Earth, in km and s."""
    return np.hstack([x[:, 3:], -MU * x[:, :3] / np.sum(x[:, :3] ** 2, 1, keepdims=True) ** 1.5])


def orbit_miss(size: int) -> float:
    """Return the largest relative error of an sd after three orbits, against sampled paths."""
    speed, span = np.sqrt(MU / 7000), 6 * np.pi * np.sqrt(7000**3 / MU)
    mean, sds = np.array([7000, 0, 0, 0, 0.8 * speed, 0.6 * speed]), np.repeat([1e-2, 1e-5], 3)
    motion = Motion.continuous(gravity, np.repeat([0, 1e-12], 3), vectorized=True)
    (flt := GaussianSumFilter(GaussianMixture.gaussian(mean, sds**2), motion)).predict(span)

    rng, h = np.random.default_rng(0), span / 300
    x = mean + sds * rng.normal(size=(size, 6))
    for kicks in (np.sqrt(1e-12 * h / 2) * rng.normal(size=(2, size, 3)) for _ in range(300)):
        x[:, 3:] += kicks[0]
        a = gravity(0, x)
        b = gravity(0, x + h / 2 * a)
        c = gravity(0, x + h / 2 * b)
        x = x + h / 6 * (a + 2 * (b + c) + gravity(0, x + h * c))
        x[:, 3:] += kicks[1]
    return float(np.abs(np.sqrt(flt.P.diagonal()) / x.std(axis=0) - 1).max())


def well_samples(density: float, count: int, seed: int) -> tuple[Array, Array]:
    """Return uneven times, about a time constant apart, and readings with an sd of 0.3."""
    rng, zs = np.random.default_rng(seed), []
    x, dts = rng.normal(0.8, 0.2), rng.uniform(0.1, 2.0, count)
    for h in dts / 400:
        for kick in (np.sqrt(density * h) * rng.normal(size=400)).tolist():
            x += h * (x - x**3) + kick
        zs.append(x + 0.3 * rng.normal())
    return dts.cumsum(), np.array(zs)


def well_on_grid(times: Array, zs: Array, density: float = 0.5) -> tuple[list[Cells], float]:
    """Return the double well's exact smoothed densities, and the log-likelihood."""
    steps = [well_transition(density, dt) for dt in np.diff(times, prepend=0)]
    fits = np.nan_to_num(stats.norm(_WELL_NODES, 0.3).pdf(zs[:, None]), nan=1.0)
    forward = [_on_nodes(stats.norm(0.8, 0.2).pdf(_WELL_NODES)).masses]
    for step, fit in zip(steps, fits, strict=True):
        forward.append(forward[-1] @ step * fit)
    later, smoothed = np.ones(len(_WELL_NODES)), []
    for step, fit, filtered in zip(steps[::-1], fits[::-1], forward[::-1], strict=False):
        smoothed.append(_on_nodes(filtered * later))
        later = step @ (fit * later)
    return smoothed[::-1], float(np.log(forward[-1].sum()))


def smoothing_misses(count: int) -> tuple[Array, float]:
    """Return the smoother's KL divergences from the grid, and its log-likelihood's error."""
    times, zs = well_samples(0.5, count, 0)
    zs[1::3] = np.nan
    track = double_well().filter(Sensor.linear(1, 0.3**2)).smooth(zs, times)
    exact, log_likelihood = well_on_grid(times, zs)
    kls = np.array(list(map(Cells.divergence, exact, track.mixtures or ())))
    return kls, track.log_likelihood - log_likelihood


def _well_fit(count: int) -> Row:
    times, zs = well_samples(0.5, count, 0)
    sensor = Sensor.linear(1, 0.3**2)
    fit = fit_parameters(lambda q: double_well(q).filter(sensor), {"q": 0.3}, zs, times)
    best = optimize.minimize_scalar(
        lambda q: -well_on_grid(times, zs, q)[1], bounds=(0.1, 2), options={"xatol": 0.003}
    )
    result = f"{fit.values['q']:.3f} ± {fit.sds['q']:.3f}; the grid's is {best.x:.3f}"
    return Row(f"The well's Qc from {count} samples", result)


def _swing(t: float, x: Array) -> Array:
    angle, rate = x.T
    return np.array([rate, -np.sin(angle) - 0.3 * rate]).T


def _pendulum_fits(fits: int, count: int = 60, density: float = 0.02) -> Row:
    prior, sensor = GaussianMixture.gaussian([1, 0], [0.01, 0.01]), Sensor.linear([1, 0], 0.05**2)

    def build(q: float) -> GaussianSumFilter:
        return GaussianSumFilter(prior, Motion.continuous(_swing, [0, q], True), sensor)

    rng = np.random.default_rng(0)
    x, dts, zs = prior.sample(fits, rng), rng.uniform(0.1, 2.0, (count, fits, 1)), []
    for h in dts / 200:
        for kicks in np.sqrt(density * h) * rng.normal(size=(200, fits, 1)):
            x = x + h * _swing(0, x + h / 2 * _swing(0, x)) + kicks * [0, 1]
        zs.append(x[:, 0] + 0.05 * rng.normal(size=fits))
    found = [
        fit_parameters(build, {"q": 0.05}, own, steps.cumsum())
        for own, steps in zip(np.transpose(zs), dts[..., 0].T, strict=True)
    ]
    misses = np.array([abs(fit.values["q"] - density) / fit.sds["q"] for fit in found])
    result = f"{np.mean(misses < 1):.0%} within one stated sd, {np.mean(misses < 2):.0%} within two"
    return Row(f"A pendulum's Qc, {fits} fits to {count} samples", result, "68 and 95 %")


def densities(quick: bool) -> Iterator[Row]:
    """Yield the errors of predictions, forecasts, smoothing and fits."""
    miss = orbit_miss(500 if quick else 40_000)
    yield Row("Three orbits: the worst sd", f"off by {miss:.1%}", "≤ 3 %", miss <= 0.03)
    cases = {
        "double well": double_well(),
        "proportional": proportional(),
        "square root": square_root(),
    }
    for name, case in cases.items():
        spans, counts = (SPANS[:2], (1, 10)) if quick else (SPANS, (1, 10, 1000))
        kls, gap = [divergence(case, t) for t in spans], quantile_gap(case, spans[-1] / 5, counts)
        work, result = f"{name}: KL at {spans}", ", ".join(f"{kl:.2g}" for kl in kls)
        yield Row(work, result, "≤ 0.02", max(kls) <= 0.02)
        yield Row(f"{name}: quantiles from {counts} times", f"{gap:.2g} sd", "≤ 0.05", gap <= 0.05)
    misses, off = smoothing_misses(3 if quick else 30)
    result = f"KL {misses.mean():.2g}, at worst {misses.max():.2g}; log-likelihood off by {off:.2g}"
    yield Row(f"The well, smoothed at {len(misses)} uneven times", result)
    if not quick:
        yield _well_fit(40)
        yield _pendulum_fits(100)
