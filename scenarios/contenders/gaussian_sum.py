"""The Gaussian sum filter as a contender."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

import gsf
from scenarios.contenders.interface import Estimate
from scenarios.plugins import load_object
from scenarios.problems import Model, Observations, Propagation
from scenarios.problems.running import as_samples
from scenarios.splitters import make_splitter


@dataclass(frozen=True)
class GaussianSum:
    """The Gaussian sum filter, described by names so that it can be saved and sent to a worker.

    Attributes
    ----------
    splitter : str
        As ``gsf list`` names it, with any arguments, or ``none``, or ``module:name``.
    criterion : str
        A key of `gsf.CRITERIA`, or ``module:name``.
    rule, max_components, tolerance
        As for `gsf.GaussianSumFilter`.
    """

    smooths: ClassVar[bool] = False
    splitter: str = "l2"
    criterion: str = "curvature"
    rule: str = "ckf"
    max_components: int = 32
    tolerance: float = gsf.DEFAULT_TOLERANCE

    def options(self) -> dict[str, Any]:
        """Return the keyword arguments of the filter, loading what the names stand for."""
        plugged = ":" in self.criterion
        if not plugged and self.criterion not in gsf.CRITERIA:
            raise ValueError(
                f"unknown criterion {self.criterion!r}; choose from {', '.join(gsf.CRITERIA)}, "
                "or give your own as module:name"
            )
        return {
            "splitter": make_splitter(self.splitter),
            "criterion": load_object(self.criterion) if plugged else self.criterion,
            "rule": self.rule,
            "max_components": self.max_components,
            "tolerance": self.tolerance,
        }

    def filter(
        self, model: Model, observations: Observations, rng: np.random.Generator
    ) -> Iterator[Estimate]:
        """Yield the posterior mixture after each measurement."""
        flt = gsf.GaussianSumFilter(model.prior, model.motion(), model.sensor(), **self._warmed)
        samples, ends = as_samples(model, observations)
        track = flt.smooth(**samples) if self.smooths else flt.run(**samples)
        assert track.mixtures is not None
        yield from (Estimate(track.means[i], track.covs[i], track.mixtures[i]) for i in ends)

    def propagate(self, problem: Propagation, rng: np.random.Generator) -> Estimate:
        """Return the mixture that `gsf.propagate` gives."""
        pushed = gsf.propagate(
            problem.prior, problem.g, vectorized=True, angles=problem.angles, **self._warmed
        )
        return Estimate(pushed.mean(), pushed.cov(), pushed)

    @cached_property
    def _warmed(self) -> dict[str, Any]:
        """The options, after a step that is sure to split.

        A problem's first steps may not split, and a timed run must not wait for the splitter to
        solve or to load its table.
        """
        options = self.options()
        gsf.GaussianSumFilter(
            gsf.GaussianMixture.gaussian([1.0], [[1.0]]),
            gsf.Motion.linear([[1.0]], [[1.0]]),
            gsf.Sensor(np.square, [[0.1]], vectorized=True),
            **{**options, "criterion": "curvature"},
        ).update([1.0])
        return options


@dataclass(frozen=True)
class GaussianSumSmoother(GaussianSum):
    """The same, with each estimate given all measurements."""

    smooths: ClassVar[bool] = True
