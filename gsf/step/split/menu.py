"""The splits that a splitter offers, asked for once and packed for the kernels."""

import functools
from typing import Any

import numpy as np

from gsf.base.arrays import Array
from gsf.kernels.records import MENU_HEAD
from splitting import Split, Splitter

_WIDTHS = np.geomspace(0.9, 0.02, 36).tolist()


def check_splitter(splitter: Any) -> None:
    """Refuse what is neither None nor a splitter."""
    if splitter is not None and (
        isinstance(splitter, type | str) or not callable(getattr(splitter, "split", None))
    ):
        raise TypeError(
            "splitter must be None or an object with a split(sigma, max_n) method, such as "
            f"L2Splitter(), not {splitter!r}"
        )


def make_menu(splitter: Splitter, budget: int) -> Array:
    """Return what `splitter` offers within `budget`."""
    # A Monte Carlo study builds many short-lived filters. A splitter that hashes by value cannot
    # change, so they can share its answers; any other is asked afresh.
    try:
        by_value = hash(splitter) != object.__hash__(splitter)
    except TypeError:
        by_value = False
    return (_ask_once if by_value else _ask)(splitter, budget)


def _ask(splitter: Splitter, budget: int) -> Array:
    """Ask for a range of widths, and keep the narrowest answer of each size."""
    offers: dict[int, Split] = {}
    for sigma in _WIDTHS:
        split = splitter.split(sigma=sigma, max_n=max(budget, 2))
        if not isinstance(split, Split):
            raise TypeError(f"splitter.split must return a splitting.Split, not {split!r}")
        if split.n not in offers or split.sigma < offers[split.n].sigma:
            offers[split.n] = split
    splits = [offers[n] for n in sorted(offers)]
    menu = np.zeros((len(splits), MENU_HEAD + 2 * splits[-1].n))
    for row, split in zip(menu, splits, strict=True):
        log_weights = np.log(np.maximum(split.weights / np.sum(split.weights), 1e-300))
        mixands = np.column_stack([log_weights, split.means])
        row[: MENU_HEAD + mixands.size] = np.r_[split.n, split.sigma, mixands.ravel()]
    return menu


_ask_once: Any = functools.lru_cache(maxsize=32, typed=True)(_ask)
