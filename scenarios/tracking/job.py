"""From a log and the flags of `gsf track` to its track."""

import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

import gsf
from scenarios.logs import Log
from scenarios.models import constant_velocity
from scenarios.tracking import options
from scenarios.tracking.mirror import Mirror, find_mirror
from scenarios.tracking.noise import Noise, log_normal
from scenarios.tracking.prior import derive_prior


class Run(NamedTuple):
    """A track, and the filter's last estimate."""

    track: gsf.Track
    last: gsf.GaussianMixture


@dataclass(frozen=True)
class Job:
    """A log, and how to track it but for the noise."""

    log: Log
    prior: str | None = None
    prior_sd: str | None = None
    filter_options: dict[str, Any] = field(default_factory=dict)
    progress: bool = False

    def mirror(self, noise: Noise) -> Mirror | None:
        """Return the plane of the sensors, if they lie in one."""
        return find_mirror(self.log, noise.range_sd or 0.0, options.stated_place(self.prior))

    def start(self, noise: Noise) -> gsf.GaussianMixture:
        """Return the prior."""
        derived = derive_prior(noise.corrected(self.log), noise.range_sd, noise.bearing_sd)
        return options.stated_prior(derived, self.prior, self.prior_sd)

    def track(self, noise: Noise, smooth: bool, keep_mixtures: bool = False) -> Run:
        """Filter or smooth the log."""
        log, mirror = noise.corrected(self.log), self.mirror(noise)
        flt = gsf.GaussianSumFilter(
            self.start(noise),
            constant_velocity(noise.q, log.is_spatial),
            log.sensor_with(noise.of_measurements(log)),
            **self.filter_options,
        )
        # The command's notices say the same in terms of its flags.
        with warnings.catch_warnings(action="ignore", category=gsf.FilterWarning):
            track = (flt.smooth if smooth else flt.run)(
                log.zs,
                log.times,
                sensor_inputs=log.sensor_inputs,
                keep_mixtures=keep_mixtures or mirror is not None,
                progress=self.progress,
            )
        if mirror is None:
            return Run(track, flt.mixture)
        return Run(mirror.folded_track(track), mirror.folded(flt.mixture))

    def score(self, noise: Noise, track: gsf.Track) -> float:
        """Return the log-likelihood of the log as it was recorded, to compare settings by.

        It is as under a flat prior, so that a narrow one has no advantage.
        """
        measured = np.isfinite(self.log.zs)
        # Rejecting must be no way to a better score, so it counts as a miss by five sds.
        sds = self.log.sds(noise.range_sd, noise.bearing_sd)
        rejections = measured @ log_normal(0 * sds, sds**2) - 5**2 / 2
        total = np.where(track.rejected, rejections, track.log_likelihoods).sum()
        variances = np.diag(self.start(noise).cov())
        total += np.log(variances[variances > 0]).sum() / 2
        return float(total - measured[:, 0].sum() * np.log(noise.range_scale or 1.0))
