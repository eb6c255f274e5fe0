"""From the text of `gsf track`'s options to values, with messages that name the option."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from gsf import GaussianMixture
from scenarios.arrays import Array
from scenarios.logs import Log
from scenarios.logs.geometry import X_Y_Z
from scenarios.logs.matching import listed
from scenarios.logs.numbers import MAX_MAGNITUDE
from scenarios.logs.quantities import sensor_key
from scenarios.logs.text import plain, quoted
from scenarios.tracking.noise import Noise, Place, flag
from scenarios.tracking.prior import sensor_places

_SIGNED = ("range_bias", "outlier_bias", "tag_height", "truth_offset")
_OF_RANGES = ("range_bias", "range_scale", "outlier_share", "outlier_sd", "outlier_bias")
_PLOT_FORMATS = (".png", ".svg", ".pdf")


def check_numbers(**values: float | None) -> None:
    """Refuse a number that its option does not allow. Keywords are the options' names."""
    for name, value in values.items():
        if value is None:
            continue
        if name == "gate":
            fits, allowed = 0 < value < 1, "a probability above 0 and below 1"
        elif name == "outlier_share":
            fits, allowed = 0 <= value < 1, "a probability from 0 to below 1"
        else:
            least = {"accel_noise": 0.0} | dict.fromkeys(_SIGNED, -MAX_MAGNITUDE)
            low = least.get(name, 1 / MAX_MAGNITUDE)
            fits = low <= value <= MAX_MAGNITUDE
            allowed = f"{'positive, ' * (low > 0)}from {low:g} to {MAX_MAGNITUDE:g}"
        if not fits:
            raise ValueError(f"{flag(name)} must be {allowed}, not {value:g}")


def check_noise(noise: Noise, will_fit: bool) -> None:
    """Refuse noise options that are incomplete, or that would have no effect."""
    check_numbers(**noise.numbers())
    if noise.range_sd is None and noise.bearing_sd is None and not will_fit:
        raise ValueError(
            "give the measurements' noise with --range-sd, --bearing-sd or both, or let --fit "
            "estimate it from the log"
        )
    described = (noise.outlier_sd, noise.outlier_bias) != (None, None)
    if noise.outlier_share == 0 and described:
        raise ValueError("--outlier-share 0 means no outliers; leave out their sd and bias")
    is_whole = noise.outlier_share and noise.outlier_sd
    if (noise.outlier_share or described) and not (is_whole or will_fit):
        raise ValueError("outliers need both --outlier-share and --outlier-sd, or --fit")
    if noise.range_sd is None and not will_fit:
        check_needs_no_ranges(noise, "give --range-sd")


def check_needs_no_ranges(noise: Noise, remedy: str) -> None:
    """Refuse options that describe ranges, where none are used."""
    if any(noise.numbers()[name] for name in _OF_RANGES):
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


def sensor_biases(texts: Sequence[str], log: Log) -> dict[Place, float]:
    """Read each --sensor-bias NAME=LENGTH or X,Y=LENGTH."""
    names = {sensor_key(name): place for name, place in _named_places(log).items()}
    places, biases = sensor_places(log), {}
    if texts and log.lengths is None:
        raise ValueError("--sensor-bias describes ranges, and none are used")
    for text in texts:
        name, _, length = (part.strip() for part in text.rpartition("="))
        if not name:
            raise ValueError(f"--sensor-bias takes NAME=LENGTH or X,Y=LENGTH; not {quoted(text)}")
        place = names.get(sensor_key(name))
        if place is None and "," in name:
            point = _numbers(name, "--sensor-bias", "X,Y", "X,Y,Z")[: places.shape[1]]
            there = places[(places[:, : len(point)] == point).all(axis=1)]
            place = tuple(there[0].tolist()) if len(there) == 1 else None
        if place is None:
            known = list(_named_places(log)) or [_as_text(each) for each in places]
            raise ValueError(
                f"--sensor-bias: {quoted(name)} is none of the sensors {listed(known)}"
            )
        if place in biases:
            raise ValueError(f"--sensor-bias gives {quoted(name)} twice")
        biases[place] = float(_numbers(length, "--sensor-bias", "a length after =")[0])
    return biases


def as_flags(noise: Noise, log: Log) -> str:
    """Write the noise as the options that give it."""
    given = {name: value for name, value in noise.numbers().items() if value is not None}
    flags = [f"{flag(name)} {value:.15g}" for name, value in given.items()]
    # A name that a shell would need quotes for gives way to the position.
    names = {at: name for name, at in _named_places(log).items() if re.fullmatch(r"[\w.:-]+", name)}
    flags += [
        f"--sensor-bias {names.get(place) or _as_text(place)}={bias:.15g}"
        for place, bias in noise.sensor_bias.items()
    ]
    return " ".join(flags)


def _named_places(log: Log) -> dict[str, Place]:
    width = log.places()["position"].shape[1]
    return {name: tuple(at[:width].tolist()) for name, at in (log.named_sensors or {}).items()}


def _as_text(place: Iterable[float]) -> str:
    return ",".join(repr(float(entry)).removesuffix(".0") for entry in place)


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


def column_names(texts: Sequence[str], option: str) -> dict[str, str]:
    """Read each ROLE=NAME."""
    pairs = _pairs(texts, option, "ROLE=NAME, such as time=Clock")
    return {role.lower().replace("-", "_"): name for role, name in pairs.items()}


def picked_rows(texts: Sequence[str], option: str) -> dict[str | int, str]:
    """Read each COLUMN=VALUE."""
    pairs = _pairs(texts, option, "COLUMN=VALUE, such as 1=range or tag=T1,T2")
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
