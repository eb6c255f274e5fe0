"""A filter's choices, checked once, with the thresholds that follow from them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from gsf.base import checks
from gsf.base.arrays import Array, Mask
from gsf.base.quaternions import Quaternions
from gsf.criteria import Criterion, check_criterion
from gsf.mixture import GaussianMixture
from gsf.step.bounds import Bounds
from gsf.step.model.rules import Rule, check_rule, make_rule
from gsf.step.split.menu import check_splitter, make_menu
from splitting import L2Splitter, Splitter
from splitting.reaching import ReachingSplitter

DEFAULT_SPLITTER = L2Splitter()
DEFAULT_TOLERANCE = 0.05

# Splits and merges are ranked by weights raised to this power. A light component may be the one
# that a later measurement favours, so it gets more care than its weight alone would buy.
HEDGE = 2 / 3

Reducer = Callable[[GaussianMixture, int], GaussianMixture]

# The probe holds a Hessian for every output of every component; this many numbers are 2 GiB.
_LARGEST_PROBE = 2**28
_MOST_BUDGETS = 32
_EASED_HEADROOM = 3
_FINER = 500


def most_components(dim: int, headroom: int = 1) -> int:
    """Return the highest `max_components` that memory allows in `dim` dimensions."""
    return min(_LARGEST_PROBE // dim**3 // headroom, checks.MAX_COMPONENTS)


def _with_reach(splitter: Any, reach: float) -> Any:
    """Let the default splitter reach so many sds out. One that the user chose is left as it is."""
    return ReachingSplitter(reach) if splitter == DEFAULT_SPLITTER else splitter


class Tails(NamedTuple):
    """How many sds out a result must hold, to within how many nats, and after how many steps."""

    reach: float
    allowed: float
    steps: int = 1

    @classmethod
    def of(cls, tolerance: float, steps: int = 1) -> "Tails":
        """Return what a tolerance asks for: four sds, and half an sd more for each tenth of it."""
        further = min(max(math.log10(DEFAULT_TOLERANCE / tolerance) / 2, 0), 4)
        return cls(4 + further, max(tolerance, DEFAULT_TOLERANCE), steps)

    @property
    def negligible(self) -> float:
        """A weight that is a small part of all that lies beyond the reach."""
        return self.allowed * math.erfc(self.reach / math.sqrt(2)) / 2

    @property
    def each_step(self) -> float:
        """The nats that one step may leave."""
        return self.allowed / self.steps


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of `GaussianSumFilter` that shape a step.

    `headroom` is how many times `max_components` a step may hold before it reduces. A step
    `is_final` if no measurement will follow to correct its result, and may then be split for its
    `tails` too. A filter that has been contradicted for a while `expects_surprise`; it would search
    at every step, and in vain.
    """

    angles: Mask  # of the state
    splitter: Splitter | None
    rule: Any
    max_components: int
    tolerance: float
    criterion: Criterion
    reducer: Reducer | None = None
    gate: float | None = None
    bounds: Bounds | None = None
    quaternions: Quaternions | None = None  # of the state, whose chart all else here refers to
    headroom: int = 8
    is_final: bool = False
    tails: Tails | None = None
    expects_surprise: bool = False
    is_vague: bool = False  # whether the prior is so wide that no split could resolve an update
    ease: float = 1.0  # by which the tolerance has been `eased`
    _eased: dict[float, "Settings"] = field(default_factory=dict, init=False)
    _rules: dict[int, Rule] = field(default_factory=dict, init=False)
    # What steps have worked out for a model or for a size of z, since the next will need the same.
    models: dict[Any, Any] = field(default_factory=dict, init=False)
    limits: dict[Any, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        check_splitter(self.splitter)
        check_rule(self.rule, self.dim)
        check_criterion(self.criterion)
        # Plain numbers, since a kernel would compile again for any other type.
        object.__setattr__(self, "max_components", checks.component_cap(self.max_components))
        object.__setattr__(self, "tolerance", checks.as_number(self.tolerance, "tolerance"))
        if self.tolerance <= 0:
            raise ValueError(f"tolerance must be above 0, not {self.tolerance}")
        if self.reducer is not None and not callable(self.reducer):
            raise TypeError(
                f"reducer must be a function (mixture, max_components), not {self.reducer!r}"
            )
        if self.gate is not None and not 0 < checks.as_number(self.gate, "gate") < 1:
            raise ValueError(
                f"gate must be a probability in (0, 1), such as 0.999, not {self.gate}"
            )
        self.rule_for(self.dim)

    @property
    def dim(self) -> int:
        """The size of the state."""
        return len(self.angles)

    @property
    def budget(self) -> int:
        """The most components that splitting may make within a step."""
        return self.headroom * self.max_components

    @property
    def largest_cap(self) -> int:
        """The highest `max_components` that memory allows for this state."""
        return most_components(self.dim, self.headroom)

    def budget_for(self, terms: int, dim: int) -> int:
        """Return the room for noise inside the model: a budget for each term, as memory allows."""
        return min(self.budget * min(terms, _MOST_BUDGETS), _LARGEST_PROBE // dim**3)

    @cached_property
    def floors(self) -> tuple[float, float]:
        """The share of the output's own spread that counts as noise, in a prediction and an update.

        Curvature is judged against the noise, which may be zero. An update needs only enough to
        keep it finite.
        """
        return 0.05 if self.is_final else 0.25, 1e-9

    @cached_property
    def merge_hedge(self) -> float:
        """The power of the weights in a merge's cost; at the end only the tails need a hedge."""
        if self.tails is not None:
            return 0.4
        return 0.8 if self.is_final else HEDGE

    @cached_property
    def negligible_weight(self) -> float:
        """The weight at which a component is pruned."""
        return min(self.tolerance, 1.0) * 1e-7

    @cached_property
    def log_negligible(self) -> float:
        """The log of that."""
        return math.log(self.negligible_weight)

    @cached_property
    def negligible_loss(self) -> float:
        """The divergence in nats under which components merge although there is room for them."""
        return self.tolerance / 10

    @cached_property
    def leniency(self) -> float:
        """How many times more error an update may keep, for a user who has asked for speed."""
        return max(self.tolerance / DEFAULT_TOLERANCE, self.ease) * max(32 / self.max_components, 1)

    @cached_property
    def may_merge_early(self) -> bool:
        """Whether to merge below the cap; only a splitter could take the result apart again."""
        return self.splitter is not None and not self.is_final

    def eased(self, ease: float) -> "Settings":
        """Return the settings with a tolerance that is `ease` times looser, in less room."""
        if ease == 1:
            return self
        if ease not in self._eased:
            looser, room = ease * self.tolerance, min(self.headroom, _EASED_HEADROOM)
            self._eased[ease] = replace(self, tolerance=looser, headroom=room, ease=ease)
        return self._eased[ease]

    @cached_property
    def after_contradictions(self) -> "Settings":
        """The same, but with `expects_surprise`."""
        return replace(self, expects_surprise=True)

    @cached_property
    def for_vague_prior(self) -> "Settings":
        """The same, but with `is_vague`."""
        return replace(self, is_vague=True)

    @cached_property
    def reaching(self) -> "Settings":
        """The same, with splits that hold five sds out."""
        return replace(self, splitter=_with_reach(self.splitter, 5.0))

    @cached_property
    def within_cap(self) -> "Settings":
        """The same, with no headroom."""
        return replace(self, headroom=1)

    @cached_property
    def finer(self) -> "Settings":
        """The same, for reducing a product with a likelihood.

        Such readings often skew the estimate the same way each time, so small losses add up.
        """
        return replace(self, tolerance=self.tolerance / _FINER)

    @cached_property
    def menu(self) -> Array:
        """What the splitter offers; it is asked at the first split."""
        assert self.splitter is not None
        splitter = self.splitter
        if self.tails is not None:
            splitter = _with_reach(splitter, self.tails.reach)
        return make_menu(splitter, self.budget)

    def rule_for(self, dim: int) -> Rule:
        """Return the rule for the state together with any noise inside the model."""
        if dim not in self._rules:
            checks.check_dimension(dim, "the state with its noise")
            if self.splitter is not None and self.budget * dim**3 > _LARGEST_PROBE:
                raise ValueError(
                    f"max_components={self.max_components} in {dim} dimensions needs too much "
                    f"memory; at most {_LARGEST_PROBE // dim**3 // self.headroom} are allowed there"
                )
            self._rules[dim] = make_rule(self.rule, dim)
        return self._rules[dim]
