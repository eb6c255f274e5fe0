"""Which of a log's columns to read."""

from collections.abc import Sequence

from scenarios.logs.matching import listed, speaks_of_a_range
from scenarios.logs.request import Request, Sensors
from scenarios.logs.table import Header
from scenarios.logs.text import quoted
from scenarios.logs.wide import Owner

MEASUREMENTS = ("range", "bearing", "difference")


def roles_to_read(
    header: Header, request: Request, owners: list[Owner], notices: list[str]
) -> list[str]:
    """Return the roles to read, having checked that the header has those that are needed."""
    use, sensors = request.use, request.sensors
    for role, name in request.choice.columns.items():
        if role not in header.roles and not (owners and role == "range"):
            remedy = "check --column, and --encoding if the names look garbled"
            raise header.missing(f"column {quoted(name)}", remedy)
    measurements = [owner.role for owner in owners] or _measurements(header, use)
    roles = [
        "time",
        *measurements,
        *([] if owners else _of_sensors(header, sensors, "difference" in measurements)),
    ]
    for role in roles:
        if role not in header.roles:
            remedy = f"name it with --column {role}=NAME"
            if role.startswith(("sensor_", "reference_")):
                remedy += ", or give fixed positions with --sensor X,Y or --sensors FILE"
            elif role == "range" and "bearing" in header.roles:
                remedy += "; to use the bearings, give --bearing-convention and no --range-sd"
            elif role == "range" and sensors is None:
                remedy += "; for a column for each sensor, give --sensors FILE"
            raise header.missing(f"{role} column", remedy)
    optional = ["date", *["heading"] * ("bearing" in roles)]
    optional += [
        f"{kind}_z"
        for kind in ("sensor", "reference")
        if f"{kind}_x" in roles and measurements != ["bearing"]
    ]
    if request.with_truth and "true_x" in header.roles and "true_y" in header.roles:
        optional += ["true_x", "true_y", "true_z"]
    roles += [role for role in optional if role in header.roles]
    used = {header.index(role) for role in roles}
    if len(used) < len(roles):
        raise ValueError(f"line {header.line}: one column is given two roles; check --column")
    used |= header.picked
    if unused := [title for i, title in enumerate(header.titles) if title and i not in used]:
        notices.append(f"columns not used: {listed(unused)}")
    if "range" in roles and "range" not in request.choice.columns:
        read = quoted(header.titles[header.index("range")])
        notices += [
            f"{read} and {quoted(title)} could both be the range; the first is read. For the "
            f"second, give --column range={header.titles.index(title) + 1}"
            for title in filter(speaks_of_a_range, unused)
        ]
    return roles


def _measurements(header: Header, use: Sequence[str] | None) -> list[str]:
    present = [role for role in MEASUREMENTS if role in header.roles]
    if "difference" in (use or ()) and len(set(use or ())) > 1:
        raise ValueError("range differences cannot be used together with ranges or bearings")
    if present == ["difference"] and list(use or ["range"]) == ["range"]:
        return present
    return list(use or [role for role in present if role != "difference"] or ["range"])


def _of_sensors(header: Header, sensors: Sensors, in_pairs: bool) -> list[str]:
    kinds = ("sensor", "reference") if in_pairs else ("sensor",)
    if sensors is None:
        return [f"{kind}_{axis}" for kind in kinds for axis in "xy"]
    if "sensor_x" in header.roles and "sensor_y" in header.roles:
        raise ValueError(
            f"line {header.line}: the log has sensor positions; leave out --sensor and --sensors"
        )
    if isinstance(sensors, dict):
        return list(kinds)
    if in_pairs:
        raise ValueError("range differences need named sensors: give --sensors FILE")
    return []
