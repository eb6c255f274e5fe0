"""Reading plans and layouts, and moving blocks of components between tables and tiles."""

from typing import NamedTuple

from gsf.kernels import records, stencil
from gsf.kernels.compiler.jit import helper
from gsf.kernels.compiler.lanes import Lanes, Rows, View, gather, part, positions, scatter

columns_of = helper(records.columns_of)
link_columns = helper(records.link_columns)


class Plan(NamedTuple):
    """A model y = function(x, noise inside) + noise, without its function."""

    dim: int  # of x
    size: int  # of x and the noise inside
    width: int  # of y
    noise_terms: int
    floor: float  # the share of the spread from x that counts as noise, when curvature is judged
    state_angles: View
    output_angles: View
    peak_cov: View
    noise: View  # a row for each term


class NoiseTerm(NamedTuple):
    """One Gaussian of the added noise."""

    log_weight: float
    mean: View
    cov: View
    factor: View


class Points(NamedTuple):
    """A `gsf.kernels.stencil.Layout`."""

    stencil: int
    start: int
    total: int
    all_entries: int
    weighted_entries: int
    terms: int
    reach: float
    weights: View  # (2, total)
    entries: View


class Affine(NamedTuple):
    """The tiles of a block's linear models; see `gsf.kernels.records.Columns`."""

    output: View
    slope: View
    residual: View


@helper
def plan_of(packed: View) -> Plan:
    """Read a plan."""
    dim, width = int(packed[records.DIM]), int(packed[records.WIDTH])
    peak = records.PLAN_HEAD + dim + width
    return Plan(
        dim,
        int(packed[records.SIZE]),
        width,
        int(packed[records.NOISE_TERMS]),
        packed[records.FLOOR],
        part(packed, records.PLAN_HEAD, 1),
        part(packed, records.PLAN_HEAD + dim, 1),
        part(packed, peak, width),
        part(packed, peak + width * width, 1 + width + 2 * width * width),
    )


@helper
def noise_term(plan: Plan, term: int) -> NoiseTerm:
    """Read one term of a plan's noise."""
    width = plan.width
    start = term * (1 + width + 2 * width * width)
    return NoiseTerm(
        plan.noise[start],
        part(plan.noise, start + 1, 1),
        part(plan.noise, start + 1 + width, width),
        part(plan.noise, start + 1 + width + width * width, width),
    )


@helper
def points_of(packed: View) -> Points:
    """Read a layout."""
    total = int(packed[stencil.POINTS])
    return Points(
        int(packed[stencil.STENCIL]),
        int(packed[stencil.START]),
        total,
        int(packed[stencil.ENTRIES]),
        int(packed[stencil.WEIGHTED_ENTRIES]),
        int(packed[stencil.TERMS]),
        packed[stencil.REACH],
        part(packed, stencil.LAYOUT_HEAD, total),
        part(packed, stencil.LAYOUT_HEAD + 2 * total, 3),
    )


@helper
def affine_in(tile: View, size: int, width: int) -> Affine:
    """Divide a tile of `width` rows and 1 + `size` + `width` columns, as a table's row is."""
    return Affine(tile, part(tile, width, size), part(tile, width + width * size, width))


@helper
def block_at(first: int, count: int) -> Rows:
    """Return the rows from `first` on. Spare lanes repeat the last row, and so do no harm."""
    last = count - 1
    return first, min(first + 1, last), min(first + 2, last), min(first + 3, last)


@helper
def picked(indices: View, rows: Rows) -> Rows:
    """Return the entries of `indices` at a block's rows."""
    return indices[rows[0]], indices[rows[1]], indices[rows[2]], indices[rows[3]]


@helper
def strided(rows: Rows, stride: int, start: int) -> Rows:
    """Return each row's entry `start` in a table with `stride` rows for each."""
    a, b, c, d = rows
    return a * stride + start, b * stride + start, c * stride + start, d * stride + start


@helper
def in_use(like: Lanes, first: int, count: int) -> Lanes:
    """Say which lanes of the block from `first` on are not spare."""
    return positions(like) < count - first


@helper
def load(tile: View, table: View, rows: Rows, start: int, length: int) -> None:
    """Fill a tile from `length` columns of a block's rows."""
    for i in range(length):
        tile[i] = gather(table, rows, start + i)


@helper
def store(tile: View, table: View, rows: Rows, start: int, length: int) -> None:
    """Undo `load`."""
    for i in range(length):
        scatter(table, rows, start + i, tile[i])


@helper
def copy(source: View, target: View, length: int) -> None:
    """Copy the first entries of one view to another."""
    for i in range(length):
        target[i] = source[i]


@helper
def clear(target: View, length: int) -> None:
    """Set the first entries to zero."""
    for i in range(length):
        target[i] = 0.0
