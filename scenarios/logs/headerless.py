"""Logs without a known header: the roles that their cells show, or the flags to give them by."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from scenarios.arrays import Array
from scenarios.logs.numbers import is_number
from scenarios.logs.picking import first_cells
from scenarios.logs.quantities import sensor_key
from scenarios.logs.request import Request
from scenarios.logs.table import Header


def with_evident_roles(
    lines: Sequence[str], header: Header, request: Request, notices: list[str]
) -> Header:
    """Take the first column for the time, and notice a log that has a row for each measurement."""
    if header.is_real or not isinstance(request.sensors, dict):
        return header
    cells, roles, spare = first_cells(lines, header), dict(header.roles), header.spare_columns()
    if roles.keys() <= {"time"} and (naming := _naming(cells, spare, request.sensors)) is not None:
        spare.remove(naming)
        roles["sensor"] = [naming]
    if "time" not in roles and spare:
        roles["time"] = [spare.pop(0)]
    if "sensor" not in roles or not roles.keys() <= {"time", "sensor"}:
        return replace(header, roles=roles)

    wanted = list(request.use) or ["range", *["bearing"] * bool(request.bearing_convention)]
    sensor = roles["sensor"][0]
    if wanted == ["range"] and len(spare) == 1 and spare[0] > sensor > roles["time"][0]:
        notices.append("no header: the columns are taken as time, sensor and range")
        return replace(header, roles=roles | {"range": spare})
    # Tags and counters are whole numbers, and a measurement mostly follows its sensor.
    likely = sorted(
        (i for i in spare if any(map(is_number, cells[i]))),
        key=lambda i: (all(cell.isdigit() for cell in cells[i]), i < sensor),
    )
    if wanted == ["bearing"]:  # It comes after a range, if there is one.
        likely = likely[1:] or likely
    if len(likely) < len(wanted):
        raise header.missing(f"{wanted[-1]} column", "each row needs a cell that holds one")
    roles |= {role: [i] for role, i in zip(wanted, likely, strict=False)}
    flags = " ".join(
        f"--column {role}={roles[role][0] + 1}" for role in ("time", "sensor", *wanted)
    )
    raise header.missing(
        f"{wanted[0]} column",
        f"column {sensor + 1} names sensors, so say which column is which, as in {flags}",
    )


def _naming(cells: list[list[str]], spare: list[int], sensors: Mapping[str, Array]) -> int | None:
    """Return the column that holds the most sensors' names, if also those of others."""
    known, counts = set(map(sensor_key, sensors)), {}
    for i in spare if len(spare) > 1 else ():
        keys = [sensor_key(cell) for cell in cells[i]]
        are_ids = all(key.isdigit() or not is_number(key) for key in set(keys) - known)
        # Whole seconds pass for ids too, but the first column is the time unless it has words.
        is_time = i == 0 and all(map(is_number, keys))
        if are_ids and not is_time and 4 * sum(key in known for key in keys) > len(keys):
            counts[i] = len(known.intersection(keys))
    best = max(counts, key=counts.__getitem__, default=None)
    # Further right, one whole number throughout may as well be a range that does not change.
    return best if best is not None and (counts[best] > 1 or best in spare[:2]) else None
