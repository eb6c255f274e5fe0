"""Time the L² solver beside the paper's own recipe, and the look-up table beside the solver."""

import math
from typing import NamedTuple

import mpmath
import numpy as np
from scipy.optimize import minimize_scalar

from scenarios.bench.timing import median_seconds
from splitting import exact, table

_LOOKUPS = 1000  # One is too quick for the clock.


class SplitSpeed(NamedTuple):
    """Seconds for one split by each route."""

    recipe_seconds: float
    solve_seconds: float
    lookup_seconds: float


def paper_recipe(n: int, sigma: float) -> tuple[float, float]:
    """Return the best step and its L² as the paper finds them, for n of at least 3.

    That is a 256-digit LU solve of the half-size system, with the central weight eliminated,
    inside a SciPy minimiser. To be fair to it, each distinct inner product is computed once,
    and the minimiser sees log L², on which it needs fewer steps.
    """
    mp = mpmath.MPContext()
    mp.dps = 256
    s, even, half = mp.mpf(sigma), 1 - n % 2, (n + 1) // 2

    def log_l2(step: float) -> float:
        h = mp.mpf(step)
        own, shared = 1 / (2 * s * mp.sqrt(mp.pi)), 1 / mp.sqrt(2 * mp.pi * (1 + s**2))
        c = [own * mp.exp(-((k * h / (2 * s)) ** 2)) for k in range(n)]
        d = [shared * mp.exp(-(((k + even / 2) * h) ** 2) / (2 + 2 * s**2)) for k in range(half)]
        # Inner products of symmetric pairs; the paper's basis is each pair less the central one.
        g = [[2 * (c[abs(i - j)] + c[i + j + even]) for j in range(half)] for i in range(half)]
        outer = range(1, half)
        a = mp.matrix([[g[i][j] - g[i][0] - g[0][j] + g[0][0] for j in outer] for i in outer])
        b = mp.matrix([2 * (d[i] - d[0]) - (g[i][0] - g[0][0]) / 2 for i in outer])
        norm = 1 / (2 * mp.sqrt(mp.pi)) - 2 * d[0] + g[0][0] / 4
        return float(mp.log(norm - mp.fdot(mp.lu_solve(a, b), b)))

    best = minimize_scalar(log_l2, bounds=(0.05, 1.0), options={"xatol": 1e-6})
    return float(best.x), math.exp(best.fun)


def measure(n: int = 64, sigma: float = 0.2, rounds: int = 3) -> SplitSpeed:
    """Time the three routes to one split that the table holds.

    No route remembers a result between calls. The table's file is read before the clock starts.

    Raises
    ------
    RuntimeError
        If the routes disagree.
    """
    entry = table.lookup(n, sigma)
    if entry is None:
        raise ValueError(f"the table has no entry for n={n}, sigma={sigma}")
    (step, l2), solved = paper_recipe(n, sigma), exact.optimum(n, sigma)
    if not (abs(step - solved.step) < 1e-5 and math.isclose(l2, solved.l2, rel_tol=1e-5)):
        raise RuntimeError(
            f"the recipe gives step {step} and L² {l2}, the solver {solved.step} and {solved.l2}"
        )
    if not np.allclose(entry.split.weights, solved.weights, rtol=1e-6, atol=0):
        raise RuntimeError("the table's weights differ from the solver's")
    recipe, solve, lookups = median_seconds(
        lambda: paper_recipe(n, sigma),
        lambda: exact.optimum(n, sigma),
        lambda: [table.lookup(n, sigma) for _ in range(_LOOKUPS)],
        rounds=rounds,
    )
    return SplitSpeed(recipe, solve, lookups / _LOOKUPS)
