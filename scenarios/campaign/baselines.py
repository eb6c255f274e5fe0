"""The baselines that suit a problem, each with the settings of which the best is shown."""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass

from scenarios.contenders import (
    FilterpyIMM,
    FilterpyUKF,
    GaussianSum,
    GaussianSumSmoother,
    GridFilter,
    GridSmoother,
    MultiplicativeEKF,
    ParticleFilter,
    ParticleSmoother,
    PDAFilter,
    StraightFlight,
    UnscentedSmoother,
)
from scenarios.navigation.problem import NavigationModel
from scenarios.problems import Filtering, Propagation

AnyContender = (
    GaussianSum
    | FilterpyUKF
    | FilterpyIMM
    | PDAFilter
    | ParticleFilter
    | GridFilter
    | UnscentedSmoother
    | StraightFlight
    | MultiplicativeEKF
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
# The bandwidth and the jitter.
PARTICLE_SETTINGS = {
    "plain": (0.0, 0.0),
    "regularised, bandwidth 1": (1.0, 0.0),
    "regularised, bandwidth 0.6": (0.6, 0.0),
    "duplicates jittered by 0.2": (0.0, 0.2),
}
CENTRE_WEIGHTS = {"centre weight 0": 0.0, "centre weight 1/3": 1 / 3}


@dataclass(frozen=True)
class Entry:
    """A contender in a heat. Of the entries that share a `name`, the best `setting` is shown."""

    name: str
    contender: AnyContender
    setting: str = ""
    baseline: bool = False


def baselines(problem: Filtering | Propagation, particles: int, smooth: bool) -> list[Baseline]:
    """Return the rivals on `problem`, as filters or as smoothers."""
    found: list[AnyContender] = _unsplit(GaussianSumSmoother if smooth else GaussianSum)
    if isinstance(problem, Propagation):
        found += [*UKF_SETTINGS.values(), ParticleFilter(particles)]
    elif problem.model.prior.quaternions:  # The other baselines know only vectors.
        found += (
            _multiplicative() if isinstance(problem.model, NavigationModel) and not smooth else []
        )
    else:
        found += (_smoothers if smooth else _filters)(problem, particles)
    named = (as_baseline(each, isinstance(problem, Propagation)) for each in found)
    return [baseline for baseline in named if baseline]


def as_baseline(contender: AnyContender, propagates: bool) -> Baseline | None:
    """Return a contender with its name and setting, unless it is one of ours that splits."""

    def setting(value: object, among: Mapping[str, object]) -> str:
        return next((name for name, each in among.items() if each == value), str(value))

    match contender:
        case GaussianSum():
            is_unsplit = contender in _unsplit(type(contender))
            return (f"unsplit {contender.rule.upper()}", contender, "") if is_unsplit else None
        case FilterpyIMM():
            ukf = FilterpyUKF(*astuple(contender))
            return "filterpy IMM", contender, setting(ukf, UKF_SETTINGS)
        case FilterpyUKF():
            return FILTERPY, contender, setting(contender, UKF_SETTINGS)
        case ParticleFilter() if propagates:
            return "Monte Carlo", contender, ""
        case ParticleFilter():
            return PARTICLES, contender, setting(astuple(contender)[1:], PARTICLE_SETTINGS)
        case MultiplicativeEKF(headings=headings, is_told=is_told, widest=widest, noise=noise):
            name = "EKF told the start" if is_told else "multiplicative EKF"
            name = f"bank of {headings} EKFs" if headings > 1 else name
            return name, contender, f"Q × {noise:g}" + ("" if is_told else f", sd ≤ {widest:.2g}")
        case UnscentedSmoother(passes=passes):
            weight = setting(contender.centre_weight, CENTRE_WEIGHTS)
            if passes == 1:
                return "unscented RTS", contender, weight
            return "IPLS", contender, f"{passes} passes, {weight}"
    return EXACT if isinstance(contender, GridFilter) else "PDA filter", contender, ""


def _unsplit(kind: type[GaussianSum]) -> list[AnyContender]:
    return [kind("none", rule=rule) for rule in ("ckf", "ukf")]


def _multiplicative() -> list[AnyContender]:
    lost = [
        MultiplicativeEKF(1, False, sd, noise) for sd in (0.5, math.pi) for noise in (1, 10, 100)
    ]
    told = [MultiplicativeEKF(is_told=True, noise=noise) for noise in (0.3, 1, 3)]
    return [*lost, *told, *(MultiplicativeEKF(8, noise=noise) for noise in (1, 10))]


def _filters(problem: Filtering, particles: int) -> list[AnyContender]:
    model = problem.model
    found: list[AnyContender] = []
    if model.is_plain:
        found += UKF_SETTINGS.values()
    elif not model.switches:
        found.append(PDAFilter())
    elif not (model.clutter or model.origins):
        found += [FilterpyIMM(*astuple(ukf)) for ukf in UKF_SETTINGS.values()]
    found += [ParticleFilter(particles, *each) for each in PARTICLE_SETTINGS.values()]
    return [*found, GridFilter(*problem.grid)] if problem.grid else found


def _smoothers(problem: Filtering, particles: int) -> list[AnyContender]:
    found: list[AnyContender] = []
    if problem.model.is_plain:
        found += [UnscentedSmoother(n, w) for w in CENTRE_WEIGHTS.values() for n in (1, 3, 10)]
    if not problem.model.switches:
        found += [ParticleSmoother(particles, *each) for each in PARTICLE_SETTINGS.values()]
    return [*found, GridSmoother(*problem.grid)] if problem.grid else found
