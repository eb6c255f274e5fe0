"""The baselines that suit a problem, each with the settings of which the best is shown."""

from dataclasses import astuple

from scenarios.contenders import (
    FilterpyIMM,
    FilterpyUKF,
    GaussianSum,
    GaussianSumSmoother,
    GridFilter,
    GridSmoother,
    ParticleFilter,
    ParticleSmoother,
    PDAFilter,
    UnscentedSmoother,
)
from scenarios.problems import Filtering, Propagation
from scenarios.problems.kinds import Problem

AnyContender = (
    GaussianSum
    | FilterpyUKF
    | FilterpyIMM
    | PDAFilter
    | ParticleFilter
    | GridFilter
    | UnscentedSmoother
)
Baseline = tuple[str, AnyContender, str]  # its name, itself and its setting

EXACT, PARTICLES, FILTERPY = "exact (grid)", "particles", "filterpy UKF"
UKF_SETTINGS = {
    "alpha=1 beta=2 kappa=0": FilterpyUKF(1.0, 2.0, 0.0),
    "alpha=1 beta=0 kappa=0": FilterpyUKF(1.0, 0.0, 0.0),
    "alpha=1 beta=0 kappa=3-d": FilterpyUKF(1.0, 0.0, None),
    "alpha=0.1 beta=2 kappa=3-d": FilterpyUKF(0.1, 2.0, None),
    "alpha=0.001 beta=2 kappa=0": FilterpyUKF(1e-3, 2.0, 0.0),
}
BANDWIDTHS = {"plain": 0.0, "regularised, bandwidth 1": 1.0, "regularised, bandwidth 0.6": 0.6}
CENTRE_WEIGHTS = {"centre weight 0": 0.0, "centre weight 1/3": 1 / 3}


def baselines(problem: Problem, particles: int, smooth: bool) -> list[Baseline]:
    """Return the rivals on `problem`, as filters or as smoothers."""
    kind = GaussianSumSmoother if smooth else GaussianSum
    found: list[Baseline] = [
        (f"unsplit {rule.upper()}", kind("none", rule=rule), "") for rule in ("ckf", "ukf")
    ]
    if isinstance(problem, Propagation):
        return [*found, *_unscented_filters(), ("Monte Carlo", ParticleFilter(particles), "")]
    return found + (_smoothers if smooth else _filters)(problem, particles)


def _unscented_filters() -> list[Baseline]:
    return [(FILTERPY, ukf, setting) for setting, ukf in UKF_SETTINGS.items()]


def _filters(problem: Filtering, particles: int) -> list[Baseline]:
    model, found = problem.model, []
    if model.is_plain:
        found += _unscented_filters()
    elif not model.switches:
        found.append(("PDA filter", PDAFilter(), ""))
    elif not (model.clutter or model.origins):
        found += [
            ("filterpy IMM", FilterpyIMM(*astuple(ukf)), s) for s, ukf in UKF_SETTINGS.items()
        ]
    found += [(PARTICLES, ParticleFilter(particles, b), name) for name, b in BANDWIDTHS.items()]
    return found + ([(EXACT, GridFilter(*problem.grid), "")] if problem.grid else [])


def _smoothers(problem: Filtering, particles: int) -> list[Baseline]:
    found: list[Baseline] = []
    for setting, weight in CENTRE_WEIGHTS.items() if problem.model.is_plain else ():
        found.append(("unscented RTS", UnscentedSmoother(1, weight), setting))
        found += [("IPLS", UnscentedSmoother(n, weight), f"{n} passes, {setting}") for n in (3, 10)]
    if not problem.model.switches:
        found += [
            (PARTICLES, ParticleSmoother(particles, b), name) for name, b in BANDWIDTHS.items()
        ]
    return found + ([(EXACT, GridSmoother(*problem.grid), "")] if problem.grid else [])
