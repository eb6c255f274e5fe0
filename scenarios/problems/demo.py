"""Run one problem module on its own, with and without splitting."""

import argparse
import os
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import gsf
from scenarios.navigation.errors import from_truth, without_ws
from scenarios.problems.catalog import build
from scenarios.problems.kinds import Conjunctions, Filtering, Problem, Propagation
from scenarios.problems.running import as_samples
from splitting import L2Splitter, Splitter


def demonstrate(scenario: Callable[..., Problem]) -> None:
    """Print how the default filter and a single Gaussian do on one run of `scenario`."""
    parser = argparse.ArgumentParser(description=scenario.__doc__)
    parser.add_argument("--seed", type=int, default=0, help="the seed of the simulation")
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("GSF_DATA"), help="the folder of recorded logs"
    )
    arguments = parser.parse_args()
    if arguments.seed < 0:
        parser.error("--seed must be 0 or more")
    try:
        problem = build("this scenario", scenario, {}, arguments.data)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    for name, splitter in [("L2 splitter", L2Splitter()), ("no splitter", None)]:
        if isinstance(problem, Filtering):
            print(f"{name}: {_track(problem, splitter, arguments.seed)}")
        elif isinstance(problem, Conjunctions):
            print(f"{name}: {_collide(problem, splitter, arguments.seed)}")
        else:
            print(f"{name}: {_push(problem, splitter, arguments.seed)}")


def _track(problem: Filtering, splitter: Splitter | None, seed: int) -> str:
    model, trial = problem.model, problem.trial(seed, run=0)
    flt = gsf.GaussianSumFilter(model.prior, model.motion(), model.sensor(), splitter=splitter)
    samples, ends = as_samples(model, trial.observations)
    track = flt.run(**samples, keep_mixtures=False)
    position = without_ws(problem.position, named := track.quaternions)
    means, truth = (
        from_truth(each, trial.truth, named) for each in (track.means[ends], trial.truth)
    )
    errors = (means[:, position] - truth[:, position])[problem.scored_from :]
    rmse = f"{np.sqrt(np.mean(np.sum(errors**2, axis=1))):.4g} {problem.unit}".strip()
    return (
        f"RMSE {rmse}, log-likelihood {track.log_likelihood:.1f}, "
        f"{np.mean(track.components):.1f} components on average"
    )


def _push(problem: Propagation, splitter: Splitter | None, seed: int) -> str:
    with warnings.catch_warnings(action="ignore", category=gsf.FilterWarning):  # of the tails
        pushed = gsf.propagate(
            problem.prior, problem.g, splitter=splitter, angles=problem.angles, vectorized=True
        )
    samples, exact = problem.held_out(seed, run=0)
    nll = -pushed.logpdf(samples).mean()
    divergence = "" if exact is None else f", KL {exact.mean() + nll:.3g}"
    return f"NLL {nll:.4g}{divergence}, {len(pushed)} components"


def _collide(problem: Conjunctions, splitter: Splitter | None, seed: int) -> str:
    encounter, truth, *_ = problem.case(seed, run=0)
    miss = gsf.propagate(encounter.prior, encounter.miss, 500, vectorized=True, splitter=splitter)
    return f"{encounter.probability(miss):.3g} where {truth:.3g} is true, {len(miss)} components"
