"""From a log and the flags of `gsf track` to its track."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import gsf
from scenarios.logs import Log
from scenarios.models import constant_velocity
from scenarios.tracking import options
from scenarios.tracking.mirror import Mirror, find_mirror
from scenarios.tracking.noise import Noise
from scenarios.tracking.prior import derive_prior


@dataclass(frozen=True)
class Job:
    """A log, and how to track it but for the noise."""

    log: Log
    prior: str | None
    prior_sd: str | None
    filter_options: dict[str, Any]
    progress: bool

    def mirror(self, noise: Noise) -> Mirror | None:
        """Return the plane of the sensors, if they lie in one."""
        return find_mirror(self.log, noise.range_sd or 0.0, options.stated_place(self.prior))

    def first_pass(self, noise: Noise) -> gsf.Track:
        """Filter with a guess at the noise, and so with no gate."""
        ungated = replace(self, filter_options=self.filter_options | {"gate": None})
        return ungated.track(noise, smooth=False, keep_mixtures=True)[0]

    def track(
        self, noise: Noise, smooth: bool, keep_mixtures: bool = False
    ) -> tuple[gsf.Track, gsf.GaussianMixture]:
        """Return the track, and the last estimate."""
        log, mirror = noise.corrected(self.log), self.mirror(noise)
        derived = derive_prior(log, noise.range_sd, noise.bearing_sd)
        flt = gsf.GaussianSumFilter(
            options.stated_prior(derived, self.prior, self.prior_sd),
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
            return track, flt.mixture
        return mirror.folded_track(track), mirror.folded(flt.mixture)
