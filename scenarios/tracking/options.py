"""From the text of `gsf track`'s options to values, with messages that name the option."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from gsf import GaussianMixture
from scenarios.arrays import Array
from scenarios.logs import Log
from scenarios.logs.geometry import X_Y_Z
from scenarios.logs.numbers import MAX_MAGNITUDE
from scenarios.logs.text import plain, quoted
from scenarios.tracking.noise import Noise

_SIGNED = ("range_bias", "outlier_bias", "tag_height", "truth_offset")
_PLOT_FORMATS = (".png", ".svg", ".pdf")


def check_numbers(**values: float | None) -> None:
    """Refuse a number that its option does not allow. Keywords are the options' names."""
    for name, value in values.items():
        if value is None:
            continue
        if name in ("gate", "outlier_share"):
            fits, allowed = 0 < value < 1, "a probability above 0 and below 1"
        else:
            least = {"accel_noise": 0.0} | dict.fromkeys(_SIGNED, -MAX_MAGNITUDE)
            low = least.get(name, 1 / MAX_MAGNITUDE)
            fits = low <= value <= MAX_MAGNITUDE
            allowed = f"{'positive, ' * (low > 0)}from {low:g} to {MAX_MAGNITUDE:g}"
        if not fits:
            raise ValueError(f"--{name.replace('_', '-')} must be {allowed}, not {value:g}")


def check_noise(noise: Noise, will_fit: bool) -> None:
    """Refuse noise options that are incomplete, or that would have no effect."""
    check_numbers(**asdict(noise))
    if noise.range_sd is None and noise.bearing_sd is None and not will_fit:
        raise ValueError(
            "give the measurements' noise with --range-sd, --bearing-sd or both, or let --fit "
            "estimate it from the log"
        )
    outliers = (noise.outlier_share, noise.outlier_sd, noise.outlier_bias) != (None, None, None)
    if outliers and (noise.outlier_share is None or noise.outlier_sd is None):
        raise ValueError("outliers need both --outlier-share and --outlier-sd")
    if noise.range_sd is None and not will_fit:
        check_needs_no_ranges(noise, "give --range-sd")


def check_needs_no_ranges(noise: Noise, remedy: str) -> None:
    """Refuse options that describe ranges, where none are used."""
    if noise.outlier_share or noise.range_bias or noise.range_scale:
        raise ValueError(
            f"--range-bias, --range-scale and the --outlier options describe ranges; {remedy}"
        )


def fit_to_log(log: Log, noise: Noise, tag_height: float | None) -> Log:
    """Refuse options that this log has no use for, and return it with its heights in use."""
    if log.lengths is None:
        check_needs_no_ranges(noise, "the log has none")
    if log.differences is not None and noise.range_bias:
        raise ValueError("--range-bias cancels in a difference of ranges; leave it out")
    if tag_height is not None:
        return log.at_height(tag_height)
    return log if log.sensor_heights is None or log.lengths is None else log.in_space()


def as_flags(noise: Noise) -> str:
    """Write the noise as the options that give it."""
    given = {name: value for name, value in asdict(noise).items() if value is not None}
    return " ".join(f"--{name.replace('_', '-')} {value:.15g}" for name, value in given.items())


def check_outputs(
    inputs: Sequence[tuple[str, Path | None]], out: Path | None, plot: Path | None
) -> None:
    """Refuse, before the work, an output that cannot be written or would destroy another file."""
    if plot and plot.suffix.lower() not in _PLOT_FORMATS:
        raise ValueError(f"--plot {plot} must end in one of {', '.join(_PLOT_FORMATS)}")
    if out and plot and out.resolve() == plot.resolve():
        raise ValueError(f"--out and --plot are both {out}; give each its own file")
    for option, path in (("--out", out), ("--plot", plot)):
        if path is None:
            continue
        for name, source in inputs:
            if source and path.is_file() and source.exists() and path.samefile(source):
                raise ValueError(f"{option} {path} is {name} itself; choose another name")
        if path.is_dir():
            raise ValueError(f"{option} {path} is a folder; give a file name")
        if not path.exists() and not path.resolve().parent.is_dir():
            raise ValueError(f"{option} {path}: the folder {path.parent} does not exist")
        if not os.access(path if path.exists() else path.resolve().parent, os.W_OK):
            raise ValueError(f"{option} {path}: no permission to write there")


def column_names(texts: Sequence[str]) -> dict[str, str]:
    """Read each --column ROLE=NAME."""
    pairs = _pairs(texts, "--column", "ROLE=NAME, such as range=Distance")
    return {role.lower().replace("-", "_"): name for role, name in pairs.items()}


def picked_rows(texts: Sequence[str]) -> dict[str | int, str]:
    """Read each --rows COLUMN=VALUE."""
    pairs = _pairs(texts, "--rows", "COLUMN=VALUE, such as 1=range or tag=T1,T2")
    return dict(pairs.items())


def sensors(texts: Sequence[str]) -> Array | dict[str, Array] | None:
    """Read one --sensor X,Y or several --sensor NAME=X,Y."""
    if len(texts) == 1 and "=" not in texts[0]:
        return _numbers(texts[0], "--sensor", "X,Y", "X,Y,Z")
    pairs = _pairs(texts, "--sensor", "X,Y for the only sensor, or NAME=X,Y for each of several")
    return {name: _numbers(xy, "--sensor", "X,Y", "X,Y,Z") for name, xy in pairs.items()} or None


def stated_place(mean: str | None) -> Array | None:
    """Return the point (3,) of --prior X,Y,Z, if that is its form."""
    return _numbers(mean, "--prior", "X,Y,Z") if mean is not None and mean.count(",") == 2 else None


def stated_prior(derived: GaussianMixture, mean: str | None, sd: str | None) -> GaussianMixture:
    """Return the prior of --prior and --prior-sd, with what they leave out from `derived`."""
    if mean is None and sd is None:
        return derived
    centre, sds = np.array(derived.mean()), np.sqrt(np.diag(derived.cov()))
    is_spatial = len(centre) > 4
    if mean is not None:
        given = _numbers(mean, "--prior", "X,Y", "X,Y,VX,VY", *["X,Y,Z"] * is_spatial)
        centre[X_Y_Z if len(given) == 3 else slice(len(given))] = given
        sds[:2] = sds[:2].max()
    if sd is not None:
        given = _numbers(sd, "--prior-sd", "POSITION", "POSITION,VELOCITY", "X,Y,VX,VY")
        if (given < 0).any():
            raise ValueError(f"--prior-sd cannot be negative, as in {quoted(sd)}")
        if is_spatial and len(given) < 4 and stated_place(mean) is not None:
            sds[4 : 4 + len(given)] = given
        given = given if len(given) == 4 else np.repeat(given, 2)
        sds[: len(given)] = given
    return GaussianMixture.gaussian(centre, np.diag(sds**2))


def _pairs(texts: Sequence[str], option: str, form: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise ValueError(f"{option} takes {form}; not {quoted(text)}")
        if name in pairs:
            raise ValueError(f"{option} gives {quoted(name)} twice")
        pairs[name] = value
    return pairs


def _numbers(text: str, option: str, *forms: str) -> Array:
    try:
        values = np.array([float(part) for part in plain(text).strip("()[] ").split(",")])
    except ValueError:
        values = np.array([])
    counts = [form.count(",") + 1 for form in forms]
    if len(values) not in counts or not (np.abs(values) <= MAX_MAGNITUDE).all():
        raise ValueError(
            f"{option} takes {' or '.join(forms)}, finite numbers with decimal points; "
            f"not {quoted(text)}"
        )
    return values
