"""Which sensor a column's title or a file's name stands for."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from scenarios.logs.header import NAMES, key, name_and_unit
from scenarios.logs.text import plain, quoted
from scenarios.logs.units import LENGTHS, unit_named

_LENGTH_WORDS = sorted([*NAMES["range"], *NAMES["difference"], "r", "d"], key=len, reverse=True)
_AFFIX = re.compile(r"^(?:{0})(?:to)?|(?:{0})$".format("|".join(_LENGTH_WORDS)))
_WORD = re.compile(r"\d+|[A-Z]+(?![^\W\dA-Z_])|[^\W\d_][^\W\dA-Z_]*")


class Unnamed(str):
    """A place in a file that stands in for a name, such as "column 2". It matches nothing."""


def sensor_called(label: str, sensors: Collection[str]) -> str | None:
    """Return the sensor of a label that says little else, such as A1 or range_A1 (m)."""
    names = {key(name): name for name in sensors}
    spellings = [key(label), name_and_unit(label)[0]]
    spellings += [_AFFIX.sub("", each, count=1) for each in spellings]
    return next((names[each] for each in spellings if each in names), None)


class Wording(NamedTuple):
    """Labels that say the same but for a sensor's name."""

    words: frozenset[str]  # beside that name
    sensors: list[tuple[int, str]]  # each label's index, and its sensor

    @property
    def says_range(self) -> bool:
        """Whether it speaks of a range, or of nothing else."""
        return self.words <= set(NAMES["sensor"]) or not self.words.isdisjoint(_LENGTH_WORDS)

    def is_plainer_than(self, other: "Wording") -> bool:
        """Whether the other adds a word, as "Distance Std" does, or has no more than a unit."""
        return self.words < other.words or self.says_range > other.says_range


def by_name(labels: Sequence[str], sensors: Collection[str]) -> list[Wording]:
    """Return the wordings that hold a sensor's name and may be of ranges, the likeliest first.

    A sensor may have several columns, as in "A Distance (m), A RSSI".
    """
    found: dict[tuple[str, ...], list[tuple[int, str]]] = defaultdict(list)
    for index, label in enumerate(labels):
        if name := sensor_called(label, sensors):
            found[()].append((index, name))
        elif within := _name_within(label, sensors):
            found[within[1]].append((index, within[0]))
    wordings = [Wording(frozenset(words), named) for words, named in found.items()]
    fitting = [
        each
        for each in wordings
        if each.says_range
        or any(unit_named(word) in LENGTHS for word in each.words)
        or len(each.sensors) == len(labels)
    ]
    return sorted(fitting, key=lambda w: (-len(w.sensors), not w.says_range, len(w.words)))


def speaks_of_a_range(title: str) -> bool:
    """Whether a word of the title is a name for a range."""
    return not set(_words(title)).isdisjoint(NAMES["range"])


def one_each(labels: Sequence[str], sensors: Collection[str], notices: list[str]) -> list[str]:
    """Return a sensor for every label: by name, or by number, or if neither says, by order."""
    named = [
        None
        if isinstance(label, Unnamed)
        else sensor_called(label, sensors) or (_name_within(label, sensors) or [None])[0]
        for label in labels
    ]
    if all(named):
        return [str(name) for name in named]
    if any(named) or len(labels) != len(sensors):
        raise ValueError(
            f"{quoted(labels[named.index(None)])} names none of the sensors, which are "
            f"{listed(sensors)}; name it after its sensor"
        )
    ours, theirs = _numbers(labels), _numbers(sensors)
    how, matched = "in the sensors' order", list(sensors)
    if ours and sorted(ours) == sorted(theirs):
        how, matched = "by the numbers in their names", [matched[theirs.index(n)] for n in ours]
    elif ours and theirs and (ours != sorted(ours) or theirs != sorted(theirs)):
        raise ValueError(
            f"{listed(labels)} are numbered otherwise than the sensors {listed(sensors)}, and are "
            "in another order; name each after its sensor"
        )
    ends = dict.fromkeys(f"{quoted(labels[i])} is {quoted(matched[i])}" for i in (0, -1))
    notices.append(f"the ranges are taken {how}: {' and '.join(ends)}")
    return matched


def listed(names: Collection[str]) -> str:
    """Name a few and count the rest."""
    more = f" and {len(names) - 10} more" if len(names) > 10 else ""
    return ", ".join(map(quoted, list(names)[:10])) + more


def _words(text: str) -> tuple[str, ...]:
    words = _WORD.findall(plain(text)[:200])
    return tuple(word.lstrip("0") or "0" if word.isdigit() else word.casefold() for word in words)


def _name_within(label: str, sensors: Collection[str]) -> tuple[str, tuple[str, ...]] | None:
    """Return the one longest name among a label's words, and the other words."""
    words = _words(label)
    found: dict[int, dict[str, tuple[str, ...]]] = defaultdict(dict)
    searched = len(words) - len(_words(name_and_unit(label)[1]))  # A unit is no name.
    for name in sensors:
        own = _words(name)
        for start in range(searched - len(own) + 1):
            if own and words[start : start + len(own)] == own:
                found[len(own)][name] = words[:start] + words[start + len(own) :]
    longest = found[max(found, default=0)]
    return next(iter(longest.items())) if len(longest) == 1 else None


def _numbers(names: Collection[str]) -> list[int]:
    """Return the number in each name, if each has one of its own."""
    if any(isinstance(name, Unnamed) for name in names):
        return []
    digits = [re.findall(r"\d{1,18}", name) for name in names]
    numbers = [int(each[-1]) for each in digits if each]
    return numbers if len(set(numbers)) == len(names) else []
