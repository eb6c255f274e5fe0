"""Our predictor and updater beside Stone Soup's unscented pair, in Stone Soup's own loop."""

import datetime
from collections.abc import Iterator
from typing import Any

import numpy as np

from scenarios.arrays import Array
from scenarios.bench.timing import Row, has
from scenarios.problems import Filtering, Trial, load_scenario

_ORDER = [0, 2, 1, 3]  # Stone Soup's states are [x, vx, y, vy].
_UKF_SETTINGS: tuple[dict[str, float], ...] = (
    {},
    {"alpha": 1.0, "kappa": 0.0},
    {"alpha": 1.0, "beta": 0.0, "kappa": 0.0},
)


def final_errors(runs: int) -> Array:
    """Return the last position errors (runs, 4) on `bearings`: ours, then three of theirs."""
    from stonesoup.models.transition import linear
    from stonesoup.predictor.kalman import UnscentedKalmanPredictor
    from stonesoup.updater.kalman import UnscentedKalmanUpdater

    from gsf.stonesoup import GaussianSumPredictor, GaussianSumUpdater

    problem = load_scenario("bearings")
    assert isinstance(problem, Filtering)
    cruise = linear.CombinedLinearGaussianTransitionModel([linear.ConstantVelocity(9e-6)] * 2)
    pairs: list[Any] = [(GaussianSumPredictor(cruise), GaussianSumUpdater())]
    pairs += [
        (UnscentedKalmanPredictor(cruise, **s), UnscentedKalmanUpdater(**s)) for s in _UKF_SETTINGS
    ]
    trials = [problem.trial(0, run) for run in range(runs)]
    return np.array([[_final_error(problem, trial, *pair) for pair in pairs] for trial in trials])


def _final_error(problem: Filtering, trial: Trial, predictor: Any, updater: Any) -> float:
    from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing
    from stonesoup.types.angle import Bearing
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import GaussianState

    prior, time = problem.model.prior, datetime.datetime(2000, 1, 1)
    state = GaussianState(prior.mean()[_ORDER], prior.cov()[np.ix_(_ORDER, _ORDER)], time)
    for dt, z, _, inputs in trial.observations:
        time += datetime.timedelta(seconds=dt)
        place = np.reshape(inputs["position"], (2, 1))
        model = Cartesian2DToBearing(
            4, (0, 2), problem.model.measurement_noise(), translation_offset=place
        )
        detection = Detection([Bearing(np.pi / 2 - z[0])], time, measurement_model=model)
        state = updater.update(SingleHypothesis(predictor.predict(state, time), detection))
    return float(np.linalg.norm(np.array(state.mean, dtype=float)[::2, 0] - trial.truth[-1, :2]))


def stonesoup(quick: bool) -> Iterator[Row]:
    """Compare the final RMSE, with Stone Soup's UKF at the best of its settings."""
    runs = 1 if quick else 100
    work = f"bearings in Stone Soup, {runs} runs: final RMSE against its UKF"
    if not has("stonesoup"):
        yield Row(work, "not run: install the extra [stonesoup]")
        return
    ours, *theirs = np.sqrt(np.mean(final_errors(runs) ** 2, axis=0))
    yield Row(work, f"{ours:.0f} m against {min(theirs):.0f} m", "lower", ours < min(theirs))
