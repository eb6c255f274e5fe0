"""Which column of a header plays which role."""

import re
from collections.abc import Mapping, Sequence

from scenarios.logs.text import plain, quoted
from scenarios.logs.units import unit_named

_SENSORS = ("sensor", "beacon", "anchor", "observer", "ownship", "station")
_TRUTHS = ("true", "truth", "groundtruth", "gt")

_REFERENCES = ("reference", "ref", "referencesensor", "referenceanchor", "refanchor", "master")

Names = Mapping[str, Sequence[str]]

# Each role's names, as `key` spells them. The role's own name wins over the others.
NAMES: Names = {
    "time": ("time", "t", "timestamp", "datetime"),
    "date": ("date",),
    "range": ("range", "distance", "dist"),
    "bearing": ("bearing", "azimuth"),
    "difference": ("difference", "rangedifference", "rangediff", "distancedifference", "tdoa"),
    "sensor": (*_SENSORS, *(name + end for name in _SENSORS for end in ("id", "name"))),
    "reference": (*_REFERENCES, *(name + end for name in _REFERENCES for end in ("id", "name"))),
    **{f"sensor_{axis}": tuple(name + axis for name in _SENSORS) for axis in "xy"},
    "sensor_z": tuple(name + end for name in _SENSORS for end in ("z", "height")),
    **{f"reference_{axis}": tuple(name + axis for name in _REFERENCES) for axis in "xyz"},
    **{f"true_{axis}": (*(name + axis for name in _TRUTHS), f"{axis}true") for axis in "xyz"},
    # A heading column does not show that bearings are relative to it, so it has to be asked for.
    "heading": (),
}
_AXES = {"x": ("east", "easting"), "y": ("north", "northing"), "z": ("height", "up", "altitude")}


def position_names(kind: str) -> Names:
    """Return the names of x, y and z in a file that holds only positions of one `kind`."""
    return {
        axis: (
            *NAMES[f"{kind}_{axis}"],
            *words,
            *(start + axis for start in ("p", "pos", "position")),
        )
        for axis, words in _AXES.items()
    }


def key(name: str) -> str:
    """Spell a name without its letter case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", plain(name).casefold())


def name_and_unit(title: str) -> tuple[str, str]:
    """Part a title such as 'Range (m)' or 'range_m' into its key and its unit's text."""
    title = plain(title).strip()[:200]
    if bracketed := re.fullmatch(r"(.+?)[(\[](.*)[)\]]", title, re.DOTALL):
        return key(bracketed[1]), bracketed[2].strip()
    suffixed = re.fullmatch(r"(.+?)(?:[\s_/,.-]+(?:in )?([^\W_]+)|(°))", title, re.DOTALL)
    if suffixed and unit_named(suffixed[2] or suffixed[3]):
        return key(suffixed[1]), suffixed[2] or suffixed[3]
    return key(title), ""


def candidates(
    titles: Sequence[str], chosen: Mapping[str, str], known: Names
) -> dict[str, list[int]]:
    """Return, for each role that some title fits, the columns that fit it best."""
    whole = [key(title) for title in titles]
    bare = [name_and_unit(title)[0] for title in titles]

    def among(spellings: Sequence[str], *names: str) -> list[int]:
        return [i for i, spelling in enumerate(spellings) if spelling in names]

    def called(name: str) -> list[int]:
        if len(numbered(name)) > 1:  # 2,4 is not the title 24.
            return among(titles, name)
        return among(titles, name) or among(whole, key(name)) or among(bare, key(name))

    def listed_in(name: str) -> list[int]:
        parts = [called(part) for part in name.split(",") if key(part) and not numbered(name)]
        return [i for part in parts for i in part] if all(parts) else []

    found = {role: called(name) or listed_in(name) for role, name in chosen.items()}
    taken = {i for columns in found.values() for i in columns}
    free = ["" if i in taken else name for i, name in enumerate(bare)]
    for role, names in known.items():
        if role not in chosen:
            found[role] = among(free, key(role)) if names else []
            found[role] = found[role] or among(free, *names)
    return {role: columns for role, columns in found.items() if columns}


def numbered(name: str) -> list[int]:
    """Return the columns, counted from 0, that a name such as 3, 2-9 or 2,4 stands for, if any."""
    columns: list[int] = []
    for part in name.split(","):
        if not (match := re.fullmatch(r"([1-9]\d{0,3})(?:-([1-9]\d{0,3}))?", part.strip(), re.A)):
            return []
        columns += range(int(match[1]) - 1, int(match[2] or match[1]))
    return columns


def check_chosen(chosen: Mapping[str, str], known: Names, flag: str) -> None:
    """Refuse a choice of columns that no header could meet."""
    for role, name in chosen.items():
        if role not in known:
            raise ValueError(f"unknown column role {quoted(role)}; choose from {', '.join(known)}")
        if not key(name):
            raise ValueError(f"the name of the {role} column needs a letter or a digit")
        if len(set(numbered(name))) < len(numbered(name)):
            raise ValueError(f"{flag} {role}={name} gives a column twice")
    if len(set(chosen.values())) < len(chosen):
        raise ValueError("one column is given two roles; give each role its own column")
