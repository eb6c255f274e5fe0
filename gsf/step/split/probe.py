"""The probe: a linear model of the function for each component, and its error."""

import functools
import warnings
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices, Mask, squares
from gsf.base.stack import Stack
from gsf.kernels.records import NOT_FINITE, PLAN_HEAD, WIDE_ANGLE, Columns, columns_of
from gsf.kernels.stencil import INHERITED, SCREEN, TERMS, Layout
from gsf.step.model.binding import StepModel
from gsf.step.model.evaluation import may_go_round, plain_values, unwrap_wide, values_with_care
from gsf.step.shortfall import Shortfall

# The screen is a rough estimate, so the full stencil is used well before a split is due.
SCREEN_MARGIN = 0.5
_UNLIKE = 0.2
_LARGE_FAMILY, _STRIDE = 48, 7
_NOTHING = np.empty((0, 0))
_columns_of = functools.lru_cache(maxsize=64)(columns_of)
_pairs_of = functools.lru_cache(maxsize=64)(functools.partial(np.tril_indices, k=-1))


class Linearised(NamedTuple):
    """Components, their linear models, and what it took to get them."""

    table: Array  # see `gsf.kernels.records.Columns`
    model: StepModel
    nonlinearity: float = 0.0  # of the mixture as a whole
    splits: int = 0
    met_edge: bool = False  # whether the model was undefined at some point
    shortfall: Shortfall = Shortfall()  # in the tails, if they were split for

    @property
    def columns(self) -> Columns:
        """Where the parts of a row start."""
        return _columns(self.model)

    @property
    def stack(self) -> Stack:
        """The components, with any noise inside the model."""
        return _stack_of(self.table, self.model)

    @property
    def nonlinearities(self) -> Array:
        """(k,)."""
        return self.table[:, self.columns.nonlinearity]

    @property
    def outputs(self) -> Array:
        """(k, m)."""
        columns = self.columns
        return self.table[:, columns.output : columns.slope]

    @property
    def slopes(self) -> Array:
        """(k, m, d)."""
        columns = self.columns
        return self._matrices(columns.slope, columns.residual)

    @property
    def residual_covs(self) -> Array:
        """(k, m, m)."""
        columns = self.columns
        return self._matrices(columns.residual, columns.unit)

    @property
    def units(self) -> Array:
        """(k, m, m), the factors of the covariances that stand for the noise."""
        columns = self.columns
        return self._matrices(columns.unit, columns.terms)

    @property
    def terms(self) -> Array:
        """(k, m, t), the residuals' Hermite coefficients."""
        return self._matrices(self.columns.terms, self.table.shape[1])

    def _matrices(self, start: int, end: int) -> Array:
        width = self.model.width
        return self.table[:, start:end].reshape(len(self.table), width, -1)


def _columns(model: StepModel) -> Columns:
    return _columns_of(model.size, model.width)


def _stack_of(table: Array, model: StepModel) -> Stack:
    angles = model.call.state_angles
    if model.inside is not None:
        angles = np.concatenate([angles, model.inside.terms.angles])
    return Stack(np.ascontiguousarray(table[:, : 1 + len(angles) * (1 + len(angles))]), angles)


def with_terms(linear: Linearised) -> Linearised:
    """Give components that the screen has cleared terms of zero."""
    table, model = linear[:2]
    if table.shape[1] > linear.columns.terms:
        return linear
    zeros = np.zeros((len(table), model.width * int(model.rule.full.packed[TERMS])))
    return linear._replace(table=np.hstack([table, zeros]))


def hessians_of(terms: Array, size: int) -> Array:
    """Read Hessians (..., d, d) from terms (..., t)."""
    later, earlier = _pairs_of(size)
    hessians = np.sqrt(2) * terms[..., : 3 * size : 3, None] * np.eye(size)
    crossed = terms[..., 3 * size : 3 * size + len(later)]
    hessians[..., later, earlier] = hessians[..., earlier, later] = crossed
    return np.asarray(hessians)


def probe(
    model: StepModel, components: Array, layout: Layout, inherited: Array = _NOTHING
) -> tuple[Array, float]:
    """Call the model at each component's points; return the table, and the worst nonlinearity."""
    points = kernels.place_points(components, len(layout.points), layout.packed)
    values, plan, trouble = plain_values(model.call, points), model.plan, NOT_FINITE
    del points  # With the table, they would set the step's peak of memory.
    edge = model.call.edge
    if type(values) is np.ndarray:
        if edge is not None:
            values = edge.unwrapped(model.call, components, layout.points, values)
        table, worst, trouble = kernels.probe(components, values, layout.packed, plan, inherited)
    if trouble == NOT_FINITE:
        values = values_with_care(model.call, _stack_of(components, model), layout, values)
        if edge is not None:
            values = edge.unwrapped(model.call, components, layout.points, values)
        table, worst, trouble = kernels.probe(components, values, layout.packed, plan, inherited)
    assert isinstance(values, np.ndarray)
    if trouble == WIDE_ANGLE or (model.inside and may_go_round(model.call, values, len(table))):
        values = unwrap_wide(model.call, _stack_of(components, model), layout.points, values)
        plan, start = plan.copy(), PLAN_HEAD + len(model.call.state_angles)
        plan[start : start + values.shape[1]] = False
        table, worst, _ = kernels.probe(components, values, layout.packed, plan, inherited)
    return table, worst


def linearise_by_rule(model: StepModel, components: Array) -> Linearised:
    """Linearise as a plain UKF or CKF does."""
    linear = Linearised(probe(model, components, model.rule.plain)[0], model)
    if model.rule.may_be_indefinite:
        covs, spreads = linear.residual_covs, squares(linear.slopes)
        # Rounding makes a linear output's residual slightly negative; that is no fault.
        slack = (1e-12 * spreads + 1e-24 * linear.outputs[:, None] ** 2) * np.eye(covs.shape[1])
        sums = np.concatenate([covs + slack + other for other in (spreads, *model.added.covs)])
        if kernels.cholesky_stack(sums)[1] < -1e-9:
            warnings.warn(
                f"the rule's negative centre weight gave {model.call.name} a negative "
                'variance, so it was measured on a finer stencil; rule="ckf" or "ukf" avoids this',
                RuntimeWarning,
                stacklevel=2,
            )
            linear = Linearised(probe(model, components, model.rule.full)[0], model)
    return linear


def probe_as_needed(model: StepModel, components: Array, tolerance: float) -> tuple[Array, float]:
    """Linearise by the rule, and measure the residual on the stencil, which has no blind spots."""
    layout = model.rule.first
    table, worst = probe(model, components, layout)
    if layout.stencil != SCREEN or not worst > SCREEN_MARGIN * tolerance:
        return table, worst
    # The screen gives no terms, so the components that it clears can never be split.
    table, column = with_terms(Linearised(table, model)).table, _columns(model).nonlinearity
    _look_closer(model, table, table[:, column] > SCREEN_MARGIN * tolerance)
    return table, float(table[:, column].max())


def probe_children(
    model: StepModel, children: Array, parents: Indices, probed: Array, tolerance: float
) -> Array:
    """Do the same for the children of rows of `probed`, on fewer points where that is safe."""
    rule = model.rule
    if rule.child.stencil != INHERITED:
        return probe(model, children, rule.child)[0]
    if rule.first.stencil == SCREEN or len(parents) < _LARGE_FAMILY * len(probed):
        return _probe_on_axes(model, children, parents, probed, tolerance)
    # Far from a parent's centre, a close sibling is the better guide.
    rows = np.arange(len(parents))
    eldest = np.searchsorted(parents, parents)
    youngest = np.searchsorted(parents, parents, side="right") - 1
    guides = np.minimum(rows - (rows - eldest) % _STRIDE + _STRIDE // 2, youngest)
    leads, table = guides == rows, np.empty((len(rows), probed.shape[1]))
    table[leads] = probe(model, children[leads], rule.full)[0]
    if not leads.all():
        table[~leads] = _probe_on_axes(model, children[~leads], guides[~leads], table, tolerance)
    return table


def _probe_on_axes(
    model: StepModel, children: Array, guides: Indices, probed: Array, tolerance: float
) -> Array:
    """Probe on the axes alone, and take the cross terms from the rows `guides` of `probed`."""
    inherited = kernels.inherit(probed, guides, children, model.plan)
    table, columns = probe(model, children, model.rule.child, inherited)[0], _columns(model)
    if model.rule.first.stencil != SCREEN:
        # One that bends unlike its guide along the axes will do so between them too.
        limits = _UNLIKE * (table[:, columns.nonlinearity] + tolerance)
        _look_closer(model, table, table[:, columns.higher_order] > limits)
    return table


def _look_closer(model: StepModel, table: Array, suspects: Mask) -> None:
    if np.count_nonzero(suspects):
        table[suspects] = probe(model, table[suspects], model.rule.full)[0]
