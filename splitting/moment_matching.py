"""Reference splitters whose closed forms keep the variance."""

import math
from dataclasses import dataclass

import numpy as np

from splitting._checks import check_between, check_count
from splitting._measures import float_l2
from splitting.split import Array, FixedSplitter, Split, even_means


@dataclass(frozen=True)
class FaubelSplitter(FixedSplitter):
    """The two- and three-way splits of Faubel et al. (2010).

    In one dimension, the symmetric two-way split of Zhang et al. (2003) is this one with n = 2.

    Parameters
    ----------
    n : {2, 3}
        The number of mixands.
    nu : float
        The outer means' distance from zero: below 1 for two mixands, below √3 for three.
    """

    n: int = 3
    nu: float = 0.5

    def __post_init__(self) -> None:
        check_count(self.n, "n", 2, 3)
        check_between(self.nu, "nu", 1e-7, 1 if self.n == 2 else math.sqrt(3))

    def _make(self) -> Split:
        if self.n == 2:
            return Split([1 / 2, 1 / 2], [-self.nu, self.nu], math.sqrt(1 - self.nu**2))
        return Split([1 / 6, 2 / 3, 1 / 6], [-self.nu, 0, self.nu], math.sqrt(1 - self.nu**2 / 3))


@dataclass(frozen=True)
class LeutnantSplitter(FixedSplitter):
    """The split of Leutnant et al. (2011), in one dimension.

    The weights sample N(0, 1) at equally spaced means, and sigma makes up the variance.

    Parameters
    ----------
    n : int
        The number of mixands, which must be odd.
    eta : float, optional
        The distance between means. By default it is the one of least L² + 0.0025 σ², which
        is the objective of DeMars' five: L² alone would choose not to split at all.
    """

    n: int = 5
    eta: float | None = None

    def __post_init__(self) -> None:
        if check_count(self.n, least=3) % 2 == 0:
            raise ValueError(f"n must be odd for Leutnant's split, got {self.n}")
        if self.eta is not None:
            variance = self._mixture(check_between(self.eta, "eta"))[2]
            if not 1e-12 < variance < 1:
                raise ValueError(
                    f"eta={self.eta:g} leaves {self.n} mixands a variance of {variance:.3g}, "
                    "which must lie in (1e-12, 1); omit eta to have a good one chosen"
                )

    def _mixture(self, eta: float) -> tuple[Array, Array, float]:
        means = even_means(self.n, eta)
        weights = np.exp(-0.5 * means**2)
        weights /= weights.sum()
        return weights, means, float(1 - weights @ means**2)

    def _cost(self, eta: float) -> float:
        weights, means, variance = self._mixture(eta)
        return float_l2(weights, means, math.sqrt(variance)) + 0.0025 * variance

    def _best_eta(self) -> float:
        from scipy.optimize import minimize_scalar

        # The cost has more than one dip, so a scan picks the one to polish.
        etas = np.linspace(0.2, 4, 77) / (self.n // 2)
        etas = etas[[self._mixture(eta)[2] > 1e-6 for eta in etas]]
        best = np.argmin([self._cost(eta) for eta in etas[1:-1]]) + 1
        around = (etas[best - 1], etas[best + 1])
        return float(minimize_scalar(self._cost, bounds=around, options={"xatol": 1e-9}).x)

    def _make(self) -> Split:
        weights, means, variance = self._mixture(self.eta or self._best_eta())
        return Split(weights, means, math.sqrt(variance))


@dataclass(frozen=True)
class VishwajeetSplitter(FixedSplitter):
    """The equal-weight sigma-point split of Vishwajeet and Singla (2018), in one dimension.

    A third of the weight sits at each of −nu, 0 and nu, and sigma makes up the variance.

    Parameters
    ----------
    nu : float, optional
        Below √1.5. By default it is the one of least L² + 0.001 σ², the objective of DeMars' three.
    """

    nu: float | None = None

    def __post_init__(self) -> None:
        if self.nu is not None:
            check_between(self.nu, "nu", 1e-7, math.sqrt(1.5))

    def _make(self) -> Split:
        from scipy.optimize import minimize_scalar

        def at(nu: float) -> Split:
            return Split(np.full(3, 1 / 3), [-nu, 0, nu], math.sqrt(1 - 2 * nu**2 / 3))

        def cost(nu: float) -> float:
            split = at(nu)
            return float_l2(split.weights, split.means, split.sigma) + 0.001 * split.sigma**2

        return at(self.nu or minimize_scalar(cost, bounds=(0.1, 1.1), options={"xatol": 1e-9}).x)


@dataclass(frozen=True)
class BinomialSplitter(FixedSplitter):
    """The binomial split of Raitoharju et al. (2015).

    The weights are binomial probabilities, the means are 2σ apart and σ² is 1 / n.

    Parameters
    ----------
    n : int
        The number of mixands.
    """

    n: int = 5

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", check_count(self.n))

    def _make(self) -> Split:
        sigma = 1 / math.sqrt(self.n)
        weights = [math.comb(self.n - 1, k) / 2 ** (self.n - 1) for k in range(self.n)]
        return Split(weights, even_means(self.n, 2 * sigma), sigma)
