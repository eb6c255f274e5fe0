"""What a log says of lasting biases, when each sensor's error also drifts.

The log is cut into parts, and each sensor has an error of its own in each. What remains is what
the parts agree on, as in a meta-analysis with random effects. Short parts show how large the drift
is. A log cannot show how slow it is, so it is taken to be as large at every slower pace, as flicker
noise is: parts are joined in pairs, which have errors of their own again, down to the quarters.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from scenarios.arrays import Array

_FEWEST_PARTS, _MOST_PARTS = 4, 256
READINGS = 6  # of each sensor in a short part, or more; with fewer, drift looks like noise
_DRIFTS = 2.0 ** np.arange(-5, 2, 0.5)  # the sds that are tried, in range sds


class Evidence(NamedTuple):
    """A Gaussian likelihood of p terms, as its information (..., p, p) and score (..., p) at 0."""

    information: Array
    score: Array

    def posterior(self, sds: Array) -> tuple[Array, Array]:
        """Return the means (..., p) and the log evidences under priors with the `sds` (..., p)."""
        precisions = np.eye(sds.shape[-1]) + sds[..., None] * self.information * sds[..., None, :]
        means = sds * np.linalg.solve(precisions, (sds * self.score)[..., None])[..., 0]
        return means, ((means * self.score).sum(axis=-1) - np.linalg.slogdet(precisions)[1]) / 2

    def paired(self) -> "Evidence":
        """Add up each two neighbours along the first axis."""
        return Evidence(*(each[::2] + each[1::2] for each in self))

    def summed(self) -> "Evidence":
        """Add up along the first axis."""
        return Evidence(*(each.sum(axis=0) for each in self))


def agreed(
    effects: Array, misses: Array, drifting: slice, sd: float, widest: Array
) -> tuple[Evidence, float]:
    """Return the evidence that is left once drift is allowed for, and its likely size in `sd`s.

    Parameters
    ----------
    effects, misses : ndarray, shapes (m, p) and (m,)
        What a unit of each term adds to each reading, and what there is to explain, in sds.
    drifting : slice
        The terms that drift.
    sd : float
        The noise of a range.
    widest : ndarray, shape (p,)
        The terms' prior sds.
    """
    room = len(misses) / (READINGS * len(widest[drifting]))
    count = 2 ** int(np.log2(np.clip(room, _FEWEST_PARTS, _MOST_PARTS)))
    cut = list(zip(np.array_split(effects, count), np.array_split(misses, count), strict=True))
    evidence = Evidence(np.array([e.T @ e for e, _ in cut]), np.array([m @ e for e, m in cut]))

    short, variances = _Parts.of(evidence, drifting), (sd * _DRIFTS) ** 2
    logs = [short.log_likelihood(variance, widest) for variance in variances]
    # The prior is flat in the sd, so a drift that the log cannot rule out is allowed for.
    variance = softmax(logs + np.log(_DRIFTS)) @ variances
    evidence = short.despite(variance)
    while len(evidence.score) > _FEWEST_PARTS:
        # A pair's mean of two such errors has half their variance.
        evidence = _Parts.of(evidence.paired(), drifting).despite(variance / 2)
    return evidence.summed(), float(np.exp(softmax(logs) @ np.log(_DRIFTS)))


class _Parts(NamedTuple):
    """The evidence of b parts, along the s mixes of each one's drifts that it shows apart."""

    evidence: Evidence
    information: Array  # (b, s)
    scores: Array  # (b, s)
    links: Array  # (b, p, s), to the terms

    @classmethod
    def of(cls, evidence: Evidence, drifting: slice) -> "_Parts":
        values, axes = np.linalg.eigh(evidence.information[:, drifting, drifting])
        scores = np.einsum("bi,bij->bj", evidence.score[:, drifting], axes)
        links = evidence.information[:, :, drifting] @ axes
        return cls(evidence, np.maximum(values, 0), scores, links)

    def despite(self, variance: float) -> Evidence:
        """Integrate out drifts of this variance."""
        taken = self.links * (variance / (1 + variance * self.information))[:, None]
        return Evidence(
            self.evidence.information - taken @ self.links.transpose(0, 2, 1),
            self.evidence.score - np.einsum("bij,bj->bi", taken, self.scores),
        )

    def log_likelihood(self, variance: float, widest: Array) -> float:
        """Return that of the drifts' variance, whatever the terms are."""
        ratios = 1 + variance * self.information
        own = (variance * self.scores**2 / ratios - np.log(ratios)).sum() / 2
        return float(own + self.despite(variance).summed().posterior(widest)[1])
