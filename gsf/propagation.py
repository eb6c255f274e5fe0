"""Pushing a density through a function."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from gsf import kernels
from gsf.base import checks
from gsf.base.angles import narrowed
from gsf.base.arrays import LARGEST, Array
from gsf.base.chart import charted
from gsf.base.lattice import cached_normal_points
from gsf.base.quaternions import coordinates_of, quaternions_in, read_quaternions
from gsf.base.quiet import quietly
from gsf.base.stack import Stack
from gsf.criteria import Criterion
from gsf.mixture import GaussianMixture, mixture_of, stack_of
from gsf.step.chart.edge import Edge
from gsf.step.chart.outputs import last_edge
from gsf.step.model.binding import StepModel, step_model
from gsf.step.model.calls import Call, call_where_defined
from gsf.step.model.domain import survey, without_masks
from gsf.step.model.evaluation import Undefined, plain_values, values_with_care
from gsf.step.predict import Prediction, push
from gsf.step.settings import DEFAULT_SPLITTER, DEFAULT_TOLERANCE, Settings, Tails
from gsf.step.shortfall import or_else, warn_of
from splitting import Splitter

# Splitting beyond the cap and merging back gives narrow components in the core and wide ones in
# the tails. That gains whole nats on a strongly curved function, but thins the far tails by about
# 0.01 nats, so it is kept for when this much nonlinearity is left at the cap.
_STRONGLY_CURVED = 4.0
_NAME = "this density"


def propagate(
    prior: GaussianMixture,
    g: Callable[..., Any],
    max_components: int = 27,
    vectorized: bool = False,
    *,
    splitter: Splitter | None = DEFAULT_SPLITTER,
    rule: Any = "ckf",
    tolerance: float = DEFAULT_TOLERANCE,
    criterion: Criterion = "curvature",
    angles: Iterable[int] = (),
    quaternions: Iterable[Iterable[int]] = (),
) -> GaussianMixture:
    """Return the density of g(x), for x drawn from `prior`.

    This is one prediction of `GaussianSumFilter` with no noise, in the manner of DeMars, Bishop
    and Jah (J. Guid. Control Dyn. 36(4), 2013).

    Parameters
    ----------
    prior : GaussianMixture
        In d dimensions.
    g : callable
        From (d,) to (m,), or from (points, d) to (points, m) if `vectorized`.
    max_components : int, default 27
        The most components in the result. If they suffice, densities and probabilities out to four
        sds are within a factor of 1.25. Where they leave much nonlinearity, up to eight times as
        many go through `g` and are then merged.
    vectorized : bool, default False
    splitter, rule, tolerance, criterion
        As for `GaussianSumFilter`. Each tenth of the default tolerance holds half an sd more.
    angles : sequence of int, optional
        The outputs that are angles in radians.
    quaternions : sequence of (x, y, z, w), optional
        The indices of each unit quaternion among the outputs.

    Returns
    -------
    GaussianMixture
        In m dimensions.

    Warns
    -----
    FilterWarning
        If `max_components` is far too few for the tails. It names a number that would do.
    """
    checks.check_kind(prior, GaussianMixture, "prior")
    if not callable(g):
        raise TypeError(f"g must be a function, not {g!r}")
    stack, named, edge = stack_of(prior), read_quaternions(quaternions), None
    settings = Settings(
        stack.angles, splitter, rule, max_components, tolerance, criterion, is_final=True
    )
    if stack.chart is None and not named:
        stack = narrowed(stack.weighted())
    else:
        stack, edge = last_edge(stack, settings, named)
    call = Call.of("g", g, vectorized, stack.angles, edge=edge and Edge(settings, edge.before))
    units = np.ones(1)
    try:
        width, answers = _first_answer(call, stack, settings)
    except ValueError:
        if (rescued := _rescued(call, stack)) is None:
            raise
        call, units = rescued
        width, answers = _first_answer(call, stack, settings)
    checks.check_dimension(width, "what g returns")
    checks.index_mask(indices := checks.as_indices(angles, "angles"), width, "angles")
    if named:
        width, answers = len(quaternions_in(named, width, "what g returns").kept), []
    mask = checks.index_mask(coordinates_of(indices, named, "angles"), width, "angles")

    def model() -> StepModel:
        bound = call._replace(width=width, output_angles=mask, answers=answers.copy())
        plain = step_model(bound, None, None, settings, settings.floors[0])
        return plain if edge is None else edge.aimed(plain, stack)

    def for_bulk(may_fit: bool = True) -> Prediction:
        if may_fit:
            within_cap = push(stack, model(), settings.within_cap)
            if within_cap.nonlinearity <= _STRONGLY_CURVED:
                return within_cap
        return push(stack, model(), settings)

    def for_tails() -> Prediction:
        tails, cap = Tails.of(settings.tolerance), settings.max_components
        pushed = push(stack, model(), replace(settings, headroom=1, tails=tails))
        shortfall = pushed.shortfall
        if shortfall.is_lost and pushed.budget_exhausted:
            pushed = for_bulk(pushed.nonlinearity <= 10 * _STRONGLY_CURVED)
        warn_of(shortfall, _NAME, tails.reach, cap, settings.largest_cap)
        return pushed

    pushed = for_bulk() if splitter is None else or_else(for_tails, for_bulk, _NAME)
    stack = pushed.stack
    if units.max() > 1:
        stack = stack.changed(means=stack.means * units, factors=stack.factors * units[:, None])
    return mixture_of(charted(stack, edge.after if edge else None))


def _rescued(call: Call, stack: Stack) -> tuple[Call, Array] | None:
    """Mend a g that is mostly masked, or too large to square; also return its new units (m,)."""
    points = stack.place(cached_normal_points(16, stack.dim), np.linspace(0.03, 0.97, 16))
    values = plain_values(call, points.copy())
    if not isinstance(values, np.ndarray) or np.isinf(values).any():
        return None
    if (holes := np.isnan(values).any(axis=1)).any():
        bare = without_masks(call, points[holes][0])
        return None if bare is None else (bare, np.ones(1))
    sizes = np.abs(values).max(axis=0)
    units = np.where(sizes < LARGEST, 1.0, sizes)
    return call._replace(function=lambda x: np.divide(call.function(x), units)), units


@quietly
def _first_answer(call: Call, stack: Stack, settings: Settings) -> tuple[int, list[Any]]:
    """Return the number of outputs and, if g has them all, its values at a step's first points."""
    rule = settings.rule_for(settings.dim)
    layout = rule.plain if settings.splitter is None else rule.first
    values = plain_values(call, kernels.place_points(stack.table, stack.dim, layout.packed))
    try:
        if not (isinstance(values, np.ndarray) and (np.abs(values) < LARGEST).all()):
            values = values_with_care(call, stack, layout, values)
    except Undefined as undefined:
        found = undefined
    else:
        return values.shape[1], [values.copy()]
    anchors, _ = survey(stack, call, found)
    return call_where_defined(call, anchors[:1]).outputs.shape[1], []
