"""Who meets on a conjunction: each splitter at its usual and its best size, and the baselines."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

from scenarios.campaign.baselines import AnyContender, Entry
from scenarios.contenders import GaussianSum, ParticleFilter, StraightFlight

# Each family's sizes, with its usual one first.
SIZES = {
    "l2": ("l2",),
    "l2 of one size": ("l2(n=7)", "l2(n=25)", "l2(n=63)"),
    "vittaldev": ("vittaldev", "vittaldev(n=15)", "vittaldev(n=25)", "vittaldev(n=39)"),
    "binomial": ("binomial", "binomial(n=15)", "binomial(n=31)", "binomial(n=63)"),
    "demars": ("demars5", "demars3", "demars(n=15)"),
    "leutnant": ("leutnant5", "leutnant(n=25)"),
    "faubel": ("faubel2", "faubel3"),
    "huber": ("huber4",),
    "tuggle": ("tuggle", "tuggle(n=6)"),
    "vishwajeet": ("vishwajeet",),
}
CAPS_AND_TOLERANCES = (32, 0.05), (128, 0.5), (128, 0.05), (500, 0.05), (128, 0.005)
# These take many rounds for a narrow split, and with more room or care are far over the time.
SLOW, SLOW_SETTINGS = ("faubel", "tuggle", "vishwajeet"), 2
SAMPLE_FACTORS = 0.5, 1, 2, 4


def rivals_of(first: GaussianSum, particles: int) -> list[AnyContender]:
    """Return all who meet the `first` of our filters."""
    found: list[AnyContender] = [replace(first, splitter=sizes[0]) for sizes in SIZES.values()]
    found += [*_tried(), GaussianSum("none"), StraightFlight()]
    found += [ParticleFilter(int(factor * particles)) for factor in SAMPLE_FACTORS]
    return list(dict.fromkeys(found))


def entries_for(contenders: list[AnyContender], ours: list[Entry]) -> list[Entry]:
    """Name the `contenders`, after `ours`. One may have a row of its own, and be a setting too."""
    first, taken = ours[0].contender, [entry.contender for entry in ours]
    assert isinstance(first, GaussianSum)
    usual = [replace(first, splitter=sizes[0]) for sizes in SIZES.values()]
    own = [Entry(each.splitter, each) for each in usual if each in contenders and each not in taken]
    return [*ours, *own, *(entry for each in contenders for entry in _as_setting(each))]


def is_a_setting(contender: AnyContender) -> bool:
    """Say whether a contender is a baseline, or is among those from which a best is picked."""
    return not isinstance(contender, GaussianSum) or contender in (*_tried(), GaussianSum("none"))


def _tried() -> Iterator[GaussianSum]:
    for family, sizes in SIZES.items():
        settings = CAPS_AND_TOLERANCES[: SLOW_SETTINGS if family in SLOW else None]
        for splitter, (cap, tolerance) in product(sizes, settings):
            yield GaussianSum(splitter, max_components=cap, tolerance=tolerance)


def _as_setting(contender: AnyContender) -> Iterator[Entry]:
    match contender:
        case StraightFlight():
            yield Entry("2-D formula", contender, baseline=True)
        case ParticleFilter(count=count):
            yield Entry("Monte Carlo", contender, f"{count:,} samples", baseline=True)
        case GaussianSum(splitter="none"):
            yield Entry("unsplit CKF", contender, baseline=True)
        case GaussianSum(splitter=splitter, max_components=cap, tolerance=tolerance):
            for family in (family for family, sizes in SIZES.items() if splitter in sizes):
                setting = f"{splitter}, cap {cap}, tolerance {tolerance:g}"
                yield Entry(f"best {family}", contender, setting)
