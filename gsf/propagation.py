"""Pushing a density through a function."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from gsf import kernels
from gsf.base import checks
from gsf.base.angles import narrowed
from gsf.base.arrays import LARGEST
from gsf.base.stack import Stack
from gsf.criteria import Criterion
from gsf.mixture import GaussianMixture, mixture_of, stack_of
from gsf.step.model.binding import StepModel, step_model
from gsf.step.model.calls import Call, call_where_defined
from gsf.step.model.domain import survey
from gsf.step.model.evaluation import Undefined, plain_values, values_with_care
from gsf.step.predict import push
from gsf.step.settings import DEFAULT_SPLITTER, DEFAULT_TOLERANCE, Settings
from gsf.step.split.linearise import linearise
from splitting import Splitter

# Splitting beyond the cap and merging back gives narrow components in the core and wide ones in
# the tails. That gains whole nats on a strongly curved function, but thins the far tails by about
# 0.01 nats, so it is kept for when this much nonlinearity is left at the cap.
_STRONGLY_CURVED = 4.0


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
        The most components in the result. Where that many leave much nonlinearity, up to eight
        times as many go through `g` and are then merged.
    vectorized : bool, default False
    splitter, rule, tolerance, criterion
        As for `GaussianSumFilter`.
    angles : sequence of int, optional
        The outputs that are angles in radians.

    Returns
    -------
    GaussianMixture
        In m dimensions.
    """
    checks.check_kind(prior, GaussianMixture, "prior")
    if not callable(g):
        raise TypeError(f"g must be a function, not {g!r}")
    stack = narrowed(stack_of(prior).weighted())
    settings = Settings(
        stack.angles, splitter, rule, max_components, tolerance, criterion, is_final=True
    )
    call = Call(
        name="g",
        function=g,
        vectorized=vectorized,
        args=(),
        inputs={},
        state_angles=stack.angles,
        width=None,
        output_angles=np.zeros(1, dtype=bool),
    )
    width, answers = _first_answer(call, stack, settings)
    checks.check_dimension(width, "what g returns")
    mask = checks.index_mask(checks.as_indices(angles, "angles"), width, "angles")

    def model() -> StepModel:
        bound = call._replace(width=width, output_angles=mask, answers=answers.copy())
        return step_model(bound, None, None, settings, settings.floors[0])

    # n components are at least 3/n wide, and the nonlinearity falls at best as the width⁴.
    unsplit = linearise(stack, model(), settings, effort=0.0).nonlinearity if answers else 0.0
    if unsplit * min(3 / settings.max_components, 1) ** 4 <= _STRONGLY_CURVED:
        within_cap = push(stack, model(), replace(settings, headroom=1))
        if within_cap.nonlinearity <= _STRONGLY_CURVED:
            return mixture_of(within_cap.stack)
    return mixture_of(push(stack, model(), settings).stack)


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
