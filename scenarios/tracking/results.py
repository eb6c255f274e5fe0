"""What `gsf track` writes and says about a finished run."""

import csv
from collections.abc import Iterator
from typing import Any, TextIO

import numpy as np

from gsf import GaussianMixture, Track
from scenarios.arrays import Array
from scenarios.logs import Log
from scenarios.logs.geometry import X_Y_Z
from scenarios.tracking.noise import Noise
from scenarios.tracking.prior import baseline

COLUMNS = ("time", "x", "y", "vx", "vy", "sd_x", "sd_y", "sd_vx", "sd_vy", "components")
HEIGHT_COLUMNS = ("z", "vz", "sd_z", "sd_vz")
# Until a few sensors have been heard, the error is the prior's and says little of the filter.
_SETTLING_ROWS = 10


def last_of_each_row(log: Log) -> Any:
    """Return the measurement that ends each row of the file."""
    rows = np.arange(len(log)) if log.file_rows is None else log.file_rows
    return np.flatnonzero(np.diff(rows, append=-1))


def write_csv(file: TextIO, log: Log, track: Track) -> None:
    """Write one row for each row of the log."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(COLUMNS + HEIGHT_COLUMNS * log.is_spatial)
    sds = np.sqrt(np.diagonal(track.covs, axis1=1, axis2=2))
    for i in last_of_each_row(log).tolist():
        mean, sd = track.means[i].tolist(), sds[i].tolist()
        writer.writerow(
            [log.stamps[i], *mean[:4], *sd[:4], track.components[i], *mean[4:], *sd[4:]]
        )


def position_errors(log: Log, track: Track) -> Array:
    """Return each estimate's distance (n,) in the plane from the truth, or NaN for no truth."""
    if log.truth is None:
        return np.full(len(log), np.nan)
    return np.linalg.norm(track.means[:, :2] - log.truth, axis=1)


def first_scored_row(stated: int | None, rows: int) -> int:
    """Return the row, counted from 1, at which scoring starts."""
    if stated is None:
        return _SETTLING_ROWS + 1 if rows > _SETTLING_ROWS else 1
    if not 1 <= stated <= rows:
        raise ValueError(f"--score-from must be a row from 1 to {rows}, not {stated}")
    return stated


def summary(log: Log, track: Track, first: int, gated: bool, outliers: int | None) -> Iterator[str]:
    """Yield the lines that describe the run, scored from row `first`, counted from 1."""
    measured = np.isfinite(log.zs).any(axis=1)
    yield f"measurements: {measured.sum()} over {log.times[-1]:.6g} s"
    yield f"components: {track.components.mean():.1f} on average, {track.components.max()} at most"
    if outliers is not None:
        yield f"outliers: {outliers}"
    if gated:
        yield f"rejected by the gate: {track.rejected.sum()}"
    ends, where = last_of_each_row(log), f"from row {first}"
    scored = np.arange(len(log)) > (ends[first - 2] if first > 1 else -1)
    if (used := scored & measured & ~track.rejected).any():
        yield f"log-likelihood per measurement: {track.log_likelihoods[used].mean():.4f} {where}"
    errors = {"position": position_errors(log, track)}
    if log.is_spatial and log.true_heights is not None:
        errors["height"] = track.means[:, 4] - log.true_heights
    for name, each in errors.items():
        if np.isfinite(each[ends[first - 1 :]]).any():
            overall = f" ({_rms(each[ends]):.4g} over all rows)" if first > 1 else ""
            yield f"{name} RMSE: {_rms(each[ends[first - 1 :]]):.4g} {where}{overall}"


def doubts(
    log: Log, track: Track, last: GaussianMixture, noise: Noise, is_fitted: bool = False
) -> Iterator[str]:
    """Yield the reasons not to take the track at face value."""
    if log.zs.shape[1] == 1 and baseline(log) == 0:
        has, lacks = ("bearings", "distance") if log.lengths is None else ("ranges", "direction")
        yield f"{has} from one fixed place do not show the {lacks}; it rests on the prior alone"
    elif len(last) > 1:
        places = [
            mode for mode in last.marginal(X_Y_Z[: 2 + log.is_spatial]).modes() if mode.mass > 0.1
        ]
        if len(places) > 1:
            listed = " or ".join(
                f"({', '.join(f'{entry:.8g}' for entry in mode.location)}) with {mode.mass:.0%}"
                for mode in places
            )
            yield f"the last position may be {listed}; the track gives the mean"
    sds, remedy = log.sds(noise.range_sd, noise.bearing_sd), _remedy_for_outliers(log, noise)
    # In units of the noise, a log-likelihood of -40 is a miss by about nine sds.
    fits = track.log_likelihoods + np.isfinite(log.zs) @ np.log(sds)
    if len(misses := np.flatnonzero((fits < -40) & ~track.rejected)):
        yield (
            f"{len(misses)} of the measurements lay far from the prediction, the first at time "
            f"{log.stamps[misses[0]]}; check the units, the sds and --accel-noise. {remedy}"
        )
    ends = last_of_each_row(log)
    if len(doubted := ends[track.doubtful[ends]]):
        causes = "the units, the sds, --accel-noise and the prior"
        if log.lengths is not None and not is_fitted:
            flag = "--sensor-bias" if log.ranges is None else "--range-bias"
            causes += f". A bias of the ranges does this too: let --fit find it, or give {flag}"
        yield (
            f"the track is doubtful in {len(doubted)} rows, the first at time "
            f"{log.stamps[doubted[0]]}: it is probably off by far more than its sds; check "
            f"{causes}{'' if len(misses) else f'. {remedy}'}"
        )
    if track.rejected.mean() > 0.2:
        has_lengths = log.lengths is not None
        yield (
            f"the gate rejected {track.rejected.mean():.0%} of the rows, so the track may be lost; "
            "check the sds, --accel-noise and the prior"
            + (". Outlier noise, from --fit or --outlier-share, is safer than a gate" * has_lengths)
        )
    if track.budget_exhausted.mean() > 0.2 and len(log) > 50:
        yield (
            f"splitting ran out of room in {track.budget_exhausted.mean():.0%} of the rows; "
            "a higher --max-components may help"
        )


def _remedy_for_outliers(log: Log, noise: Noise) -> str:
    """Offer outlier noise first, since a filter that has gone astray gates out the good ranges."""
    if log.lengths is None:
        return "For outliers, use --gate"
    if noise.outlier_share:
        return "For wilder outliers, raise --outlier-sd"
    return (
        "For blocked ranges, give --outlier-share and --outlier-sd, or let --fit find them; "
        "that is safer than --gate"
    )


def _rms(errors: Array) -> float:
    return float(np.sqrt(np.nanmean(errors**2)))
