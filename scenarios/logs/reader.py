"""Read a log from its files, with its sensors and its truth."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scenarios.logs import quantities
from scenarios.logs.header import NAMES, Names, check_chosen
from scenarios.logs.log import Log
from scenarios.logs.log_file import Layout, LogFile, read_file, read_layout
from scenarios.logs.matching import one_each, sensor_called
from scenarios.logs.measurements import in_order, joined
from scenarios.logs.numbers import MARKS
from scenarios.logs.request import Choice, Request, Sensors, Spelling
from scenarios.logs.roles import MEASUREMENTS
from scenarios.logs.side_files import TRUTH_NAMES, naming, read_sensors, read_truth
from scenarios.logs.table import Column
from scenarios.logs.text import quoted
from scenarios.logs.units import RADIANS, SECONDS, unit_named
from scenarios.logs.wide import by_title


def read_log(
    path: str | PathLike[str] | Sequence[str | PathLike[str]],
    *,
    use: Sequence[str] | None = None,
    columns: Mapping[str, str | int] | None = None,
    sensor: ArrayLike | Mapping[str, ArrayLike] | None = None,
    sensors: str | PathLike[str] | None = None,
    truth: str | PathLike[str] | None = None,
    truth_offset: float = 0.0,
    bearing_unit: str | None = None,
    bearing_convention: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    rows: Mapping[str | int, str] | None = None,
    skip_unknown: bool = False,
    missing: Sequence[float] = (),
    truth_columns: Mapping[str, str | int] | None = None,
    truth_rows: Mapping[str | int, str] | None = None,
) -> Log:
    """Read a table of ranges, bearings or both, or of range differences.

    Parameters
    ----------
    path : path, or sequence of paths
        Delimited text or an Excel workbook, with a row for each measurement or a column for each
        sensor. At most 100 MB and 1,000,000 lines. Several files are joined by their times, and
        one that does not say which sensor it is from must be named after it.
    use : sequence of {"range", "bearing", "difference"}, optional
        The measurements to read. By default the file's ranges and bearings, or else differences.
    columns : mapping, optional
        The file's own name for a role, such as ``{"range": "Abstand"}``, or its number from 1, or
        for a column for each sensor their numbers, as in ``"2-9"`` or ``"2,4"``. Naming a
        ``"heading"`` column makes the bearings relative to it.
    sensor : array_like of shape (2,) or (3,), or mapping, optional
        For a file without sensor positions: that of its one sensor, or that of each name.
    sensors : path, optional
        In place of `sensor`, a table with the columns name, x, y and optionally z.
    truth : path, optional
        A table with the columns time, x, y and optionally z, which is interpolated.
    truth_offset : float, default 0
        Seconds to add to that table's times.
    bearing_unit : {"deg", "rad", "mrad"}, optional
        Needed for bearings, unless the file names it.
    bearing_convention : {"compass", "math"}, optional
        Needed for bearings: clockwise from +y, or anticlockwise from +x.
    time_unit : {"s", "ms", "us", "ns", "min", "h", "d"}, optional
        Of times that are plain numbers. By default what the file names, or else seconds.
    decimal : {"point", "comma"}, optional
        Needed only where the file leaves a number such as 1,234 in doubt.
    encoding : str, optional
        By default that of the byte-order mark, or else UTF-8, or else Windows-1252.
    rows : mapping, optional
        Read only the rows with these values, by the column's name or number: ``{1: "r"}``, or for
        either of two values ``{"type": "uwb,rtt"}``.
    skip_unknown : bool, default False
        Leave out the rows or columns of sensors that have no position, in place of refusing them.
    missing : sequence of float
        Numbers that stand for no measurement, such as 65535. Ranges of 0 and below need not be
        listed.
    truth_columns, truth_rows : mapping, optional
        As `columns` and `rows`, for the table `truth`. Its roles are time, date, x, y and z.

    Returns
    -------
    Log
        The measurements in time order, ready for
        ``flt.run(log.zs, log.times, sensor_inputs=log.sensor_inputs)``.

    Raises
    ------
    ValueError
        With the line and the cause, for whatever is ambiguous or wrong.
    """
    choice = _chosen(columns, rows, NAMES, is_of_truth=False)
    truth_choice = _chosen(truth_columns, truth_rows, TRUTH_NAMES, is_of_truth=True)
    if truth is None and (truth_columns or truth_rows):
        raise ValueError("--truth-column and --truth-rows describe a file; give it with --truth")
    use = [use] if isinstance(use, str) else use
    for name in use or ():
        _choice("measurement", name, MEASUREMENTS)
    spelling = Spelling(
        _choice("time unit", time_unit, SECONDS), _choice("decimal mark", decimal, MARKS), encoding
    )
    notices: list[str] = []
    places, lengths = _sensors(sensor, sensors, spelling, notices)
    request = Request(
        use=use or (),
        choice=choice,
        sensors=places,
        skip_unknown=skip_unknown,
        missing=np.ravel(missing).astype(float).tolist(),
        with_truth=truth is None,
        bearing_unit=_choice("bearing unit", bearing_unit, RADIANS),
        bearing_convention=_choice(
            "bearing convention", bearing_convention, quantities.CONVENTIONS
        ),
        spelling=spelling,
    )
    paths = [Path(path)] if isinstance(path, str | PathLike) else list(map(Path, path))
    files = _read_files(paths, request, notices)
    found = joined([file.measurements for file in files])
    if not found.is_measured().any():
        raise ValueError(f"{paths[0]}: every measurement is a gap: empty, 0, negative or --missing")
    start = min(min(file.seconds) for file in files)
    times = np.array([float(second - start) for file in files for second in file.seconds])
    true_lengths: list[Column] = []
    if truth is not None:
        true_places, true_lengths = read_truth(
            truth, truth_choice, start - Decimal(str(truth_offset)), times, spelling, notices
        )
        found = found._replace(truth=true_places[found.rows])
    for each, file in zip(paths, files, strict=True):
        with naming(each):
            lengths = quantities.in_one_unit([*lengths, *file.lengths, *true_lengths])
    notices += quantities.unit_notice(lengths)
    log = in_order(found, times, [stamp for file in files for stamp in file.stamps])
    return replace(
        log, notices=tuple(notices), named_sensors=places if isinstance(places, dict) else None
    )


def _read_files(paths: list[Path], request: Request, notices: list[str]) -> list[LogFile]:
    """Read each file, and check that they can be joined."""
    if not paths:
        raise ValueError("give at least one file")
    named_notices = notices if len(paths) > 1 else None
    layouts, files = [], []
    for number, path in enumerate(paths):
        if any(path.samefile(other) for other in paths[:number]):
            raise ValueError(f"{path} is given twice; its measurements would count double")
        with naming(path, named_notices):
            layouts.append(read_layout(path, request, notices))
    own_sensors = _sensors_by_file(paths, layouts, request, notices)
    for path, layout in zip(paths, layouts, strict=True):
        own = request
        if path in own_sensors:
            layout, own = layout.with_time_and_range(), own._replace(sensors=own_sensors[path])
        with naming(path, named_notices):
            files.append(read_file(layout, own, notices))
            if (kind := files[-1].measurements.kind()) != (first := files[0].measurements.kind()):
                raise ValueError(f"it has {kind}, but {paths[0]} has {first}; they must be alike")
    if len(own_sensors) > 1:
        spans = [
            file.seconds for path, file in zip(paths, files, strict=True) if path in own_sensors
        ]
        if max(map(min, spans)) > min(map(max, spans)):
            notices.append("some of the files share no time; check that all are on one clock")
    return files


def _sensors_by_file(
    paths: list[Path], layouts: list[Layout], request: Request, notices: list[str]
) -> dict[Path, Sensors]:
    """Return the sensor of each file that has only its own name to tell it by."""
    sensors = request.sensors
    if not isinstance(sensors, dict) or len(sensors) == 1:
        return {}
    nameless = [
        path
        for path, layout in zip(paths, layouts, strict=True)
        if layout.is_of_one_sensor
        and not by_title(layout.header, layout.header.spare_columns(), sensors)
    ]
    labels = [path.stem for path in nameless]
    if len(set(labels)) == 1 < len(labels):  # A folder for each sensor.
        labels = [path.resolve().parent.name for path in nameless]
    if not labels or (len(paths) == 1 and not sensor_called(labels[0], sensors)):
        return {}
    try:
        names = one_each(labels, sensors, notices)
    except ValueError as error:
        raise ValueError(f"a file with no sensor column goes by its name, and {error}") from None
    return {path: sensors[name] for path, name in zip(nameless, names, strict=True)}


def _chosen(
    columns: Mapping | None, rows: Mapping | None, known: Names, is_of_truth: bool
) -> Choice:
    def as_text(given: Mapping | None) -> dict[str, str]:
        return {str(name): str(value) for name, value in (given or {}).items()}

    choice = Choice(as_text(columns), as_text(rows), is_of_truth)
    check_chosen(choice.columns, known, choice.flag("column"))
    return choice


def _choice(what: str, value: str | None, allowed: Collection[str]) -> str | None:
    if value is None:
        return None
    choice = unit_named(value) or value.lower()
    if choice not in allowed:
        raise ValueError(f"unknown {what} {quoted(value)}; choose from {', '.join(allowed)}")
    return choice


def _sensors(
    given: Any, path: Any, spelling: Spelling, notices: list[str]
) -> tuple[Sensors, list[Column]]:
    if path is not None:
        if given is not None:
            raise ValueError("give either --sensor or --sensors, not both")
        return read_sensors(path, spelling, notices)
    if not isinstance(given, Mapping):
        return None if given is None else quantities.position(given), []
    places = {str(name): quantities.position(place) for name, place in given.items()}
    if len({len(place) for place in places.values()}) != 1:
        raise ValueError("give at least one sensor, and a height for all of them or for none")
    return places, []
