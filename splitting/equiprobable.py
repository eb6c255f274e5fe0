"""Tuggle's splitter, whose means stand for equally probable regions."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from splitting._checks import check_count
from splitting.split import Array, FixedSplitter, Split

_NODES, _SPACING = np.linspace(-9, 9, 361, retstep=True)
_STARTS = (-1.5, 0.0)  # log weights, against the centre's


@dataclass(frozen=True)
class TuggleSplitter(FixedSplitter):
    """The split of Tuggle (2020), whose weights minimise KL(N(0, 1) ‖ mixture).

    The means are the conditional means of n equally probable regions, and sigma makes up the
    variance. The divergence has several minima, and for odd n the lowest is not to split at all.
    So the narrowest is taken, which for three mixands is the published one.

    Parameters
    ----------
    n : int
        The number of mixands, from 2 to 6.
    """

    n: int = 3

    def __post_init__(self) -> None:
        check_count(self.n, most=6)

    def _make(self) -> Split:
        from scipy.optimize import minimize
        from scipy.special import logsumexp, ndtri, softmax

        heights = np.exp(-0.5 * ndtri(np.arange(self.n + 1) / self.n) ** 2) / math.sqrt(math.tau)
        means = -self.n * np.diff(heights)
        means = (means - means[::-1]) / 2
        rings = np.abs(np.arange(self.n) - (self.n - 1) / 2).astype(int)

        def mixture(logs: Array) -> tuple[Array, float]:
            weights = softmax(np.r_[0.0, logs][rings])
            return weights, float(1 - weights @ means**2)

        def log_divergence(logs: Array) -> float:
            weights, variance = mixture(np.clip(logs, -30, 30))
            if variance < 0.01:
                return 10 - variance
            terms = np.log(weights / math.sqrt(variance)) - (_NODES[:, None] - means) ** 2 / (
                2 * variance
            )
            ratios = logsumexp(terms, axis=1) + _NODES**2 / 2
            # Every term of this form is positive, so a tiny divergence keeps its digits.
            return math.log(
                np.exp(-(_NODES**2) / 2) @ (np.expm1(ratios) - ratios) * _SPACING + 1e-300
            )

        starts = itertools.product(_STARTS, repeat=rings.max()) if self.n > 2 else []
        options = {"xatol": 1e-7, "fatol": 1e-10}
        found = [
            minimize(log_divergence, start, method="Nelder-Mead", options=options).x
            for start in starts
        ]
        weights, variance = min(map(mixture, found or [np.empty(0)]), key=lambda each: each[1])
        return Split(weights, means, math.sqrt(variance))
