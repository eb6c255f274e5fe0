"""The exact posterior of one update, on a grid that is refined wherever it could hold mass.

A vague prior is a million times as wide as its posterior, so an even grid cannot hold both. This
one uses nothing of the filter but the densities of the prior and the noise.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from gsf import GaussianMixture
from scenarios.arrays import Array, wrapped

_NEGLIGIBLE = 18.0  # nats under the evidence
_MOST_CELLS = 2_000_000
_FINE = 1.0  # how far a finished cell reaches, in sds of the noise


class Posterior(NamedTuple):
    """Nodes (n, d), the mass (n,) and log density (n,) of each, and the log-likelihood."""

    nodes: Array
    masses: Array
    log_density: Array
    log_likelihood: float

    def divergence(self, estimate: GaussianMixture) -> float:
        """Return KL(exact ‖ estimate)."""
        return float(self.masses @ (self.log_density - estimate.logpdf(self.nodes)))


def exact_posterior(
    prior: GaussianMixture,
    h: Callable[[Array], Array],
    noise: GaussianMixture,
    z: Array,
    angles: Sequence[int] = (),
) -> Posterior:
    """Halve every cell that may matter until h and the prior are smooth across it."""
    dim = prior.means.shape[1]
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=dim)))
    sds = np.sqrt(np.diagonal(noise.covs, axis1=1, axis2=2))
    widths = np.sqrt(np.linalg.eigvalsh(prior.covs))
    peak = np.max(noise.logpdf(noise.means))

    def residuals(x: Array) -> Array:
        with np.errstate(all="ignore"):
            return wrapped(np.clip(z - h(x), -1e100, 1e100), angles)

    # Cells are centred on an irregular point, so that no symmetry hides a peak between corners.
    half = 40 * widths.max() + np.abs(prior.means).max()
    centres = np.full((1, dim), 0.01 * math.e)
    nodes, volumes, log_joint = [], [], []
    evidence = -np.inf  # the log evidence of the finished cells
    at_least = -1000.0  # what the log evidence is known to reach
    while len(centres):
        half /= 2
        centres = (centres[:, None] + half * corners).reshape(-1, dim)
        at_centre = residuals(centres)
        swing = np.max(
            [np.abs(wrapped(residuals(centres + half * c) - at_centre, angles)) for c in corners], 0
        )
        # The kinds of h have their features within a few units of the origin.
        unseen = (half > 0.1) & (np.abs(centres).max(axis=1) < 2 * half + 12)
        misses = np.maximum(np.abs(at_centre[:, None] - noise.means) - 2 * swing[:, None], 0) / sds
        best_fit = np.where(unseen, 0, -0.5 * np.sum(misses**2, axis=2).min(axis=1)) + peak
        log_volume = dim * np.log(2 * half)
        at_most = _highest_density(prior, centres, half) + best_fit + log_volume
        worst = np.sum(
            ((np.abs(at_centre[:, None] - noise.means) + 2 * swing[:, None]) / sds) ** 2, 2
        )
        worst_fit = np.max(np.log(noise.weights / sds.prod(axis=1)) - 0.5 * worst, axis=1) - len(z)
        # By Jensen's inequality, the prior's mean over a cell is at least this.
        lowest = prior.logpdf(centres) - dim * (half / widths.min()) ** 2 / 6
        floors = (lowest + worst_fit + log_volume)[~unseen]
        at_least = max(at_least, evidence, logsumexp(np.r_[floors, -np.inf]))
        kept = at_most > at_least - _NEGLIGIBLE
        if kept.sum() > _MOST_CELLS:
            raise ValueError("the posterior is too intricate for the grid")

        nearest_term = np.where(np.sum(misses**2, axis=2, keepdims=True) < 50, sds, np.inf).min(1)
        smooth = (swing < _FINE * np.minimum(nearest_term, sds.max(axis=0))).all(axis=1)
        done = kept & smooth & ~unseen & (half < 0.1 * widths.min())
        if done.any():
            # Two Gauss–Legendre nodes on each axis.
            nodes.append((centres[done, None] + half / np.sqrt(3) * corners).reshape(-1, dim))
            volumes.append(np.full(len(nodes[-1]), log_volume - dim * np.log(2)))
            log_joint.append(prior.logpdf(nodes[-1]) + noise.logpdf(residuals(nodes[-1])))
            evidence = np.logaddexp(evidence, logsumexp(log_joint[-1] + volumes[-1]))
        centres = centres[kept & ~done]
    log_density = np.concatenate(log_joint) - evidence
    masses = np.exp(log_density + np.concatenate(volumes))
    held = masses > 1e-14
    return Posterior(np.vstack(nodes)[held], masses[held], log_density[held], float(evidence))


def _highest_density(prior: GaussianMixture, centres: Array, half: float) -> Array:
    """Bound the prior's log density over each cell."""
    bounds = []
    for weight, mean, cov in zip(prior.weights, prior.means, prior.covs, strict=True):
        variances, axes = np.linalg.eigh(cov)
        gaps = np.maximum(np.abs((centres - mean) @ axes) - half * np.abs(axes).sum(axis=0), 0)
        terms = gaps**2 / variances + np.log(2 * np.pi * variances)
        bounds.append(np.log(weight) - 0.5 * terms.sum(axis=1))
    return np.asarray(logsumexp(bounds, axis=0))
