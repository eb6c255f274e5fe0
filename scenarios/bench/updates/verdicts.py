"""Judging the filter's update of each problem, at the default settings."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import gsf
from scenarios.bench.timing import Row, duration
from scenarios.bench.updates.grid import Posterior, exact_posterior
from scenarios.bench.updates.problems import KINDS, Problem, draw
from scenarios.measures.scoring import clock

MOST_KL, MOST_LIKELIHOOD_ERROR = 0.05, 0.1


class Verdict(NamedTuple):
    """One update, against the exact one."""

    kl: float
    likelihood_error: float
    flagged: bool  # as doubtful; a spent budget does not count, since it is common and harmless
    seconds: float

    @property
    def right(self) -> bool:
        """Whether both the posterior and the log-likelihood are close."""
        return self.kl <= MOST_KL and abs(self.likelihood_error) <= MOST_LIKELIHOOD_ERROR


def judge(problem: Problem, exact: Posterior) -> Verdict:
    """Make the update."""
    kind = problem.kind
    still = gsf.Motion.linear(np.eye(kind.dim), np.zeros(kind.dim))
    sensor = gsf.Sensor(kind.h, problem.noise, kind.angles, vectorized=True)
    flt = gsf.GaussianSumFilter(problem.prior, still, sensor)
    with warnings.catch_warnings(action="ignore", category=gsf.FilterWarning):
        start = clock()
        step = flt.update(problem.z)
        seconds = clock() - start
    error = step.log_likelihood - exact.log_likelihood
    return Verdict(exact.divergence(flt.mixture), error, step.doubtful, seconds)


def updates(quick: bool, seed: int = 0) -> Iterator[Row]:
    """Yield the shares for each case, and for all together."""
    problems = [draw(seed, number) for number in range(8 if quick else 30 * len(KINDS))]
    everything: list[Verdict] = []
    for case in sorted({problem.case for problem in problems}):
        verdicts = [
            judge(p, exact_posterior(p.prior, p.kind.h, p.noise, p.z, p.kind.angles))
            for p in problems
            if p.case == case
        ]
        everything += verdicts
        kl, seconds = np.median([[v.kl, v.seconds] for v in verdicts], axis=0)
        right = sum(verdict.right for verdict in verdicts)
        yield Row(
            f"{case}: right",
            f"{right} of {len(verdicts)}; median KL {kl:.1g}, in {duration(seconds)}",
        )

    rights = float(np.mean([verdict.right for verdict in everything]))
    flagged = np.mean([verdict.flagged for verdict in everything])
    silent = [v.kl for v in everything if not v.right and not v.flagged]
    share = len(silent) / len(everything)
    worst = f"; KL at most {max(silent):.2g}" if silent else ""
    work = (
        f"all {len(everything)}: right (KL ≤ {MOST_KL}, log-likelihood to {MOST_LIKELIHOOD_ERROR})"
    )
    yield Row(work, f"{rights:.1%}", "≥ 99.5%", rights >= 0.995)
    yield Row("flagged as doubtful", f"{flagged:.1%}")
    yield Row("wrong in silence", f"{share:.1%}{worst}", "≤ 0.5%", share <= 0.005)
