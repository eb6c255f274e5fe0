"""A step with nothing to split, beside filterpy, turbo-ckf and dynamax."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from gsf import GaussianMixture, GaussianSumFilter
from scenarios.arrays import Array
from scenarios.bench import radar
from scenarios.bench.radar import SPREAD, START, F, Q, R
from scenarios.bench.timing import Row, has, median_seconds, require_same, speed_row, without

STEPS = 200
Side = Callable[[], Array]


def idle_steps(rounds: int, close: float) -> Iterator[Row]:
    """Time one Gaussian through each kind of model; filterpy must agree to within `close`."""
    prior, zs = GaussianMixture.gaussian(START, SPREAD**2), radar.measurements(STEPS)

    def row(work: str, ours: Side, peer: Side, least: float | None, **timing: Any) -> Row:
        require_same(work, ours(), peer(), max(close, 1e-3))
        ours_time, peer_time = np.divide(median_seconds(ours, peer, rounds=rounds, **timing), STEPS)
        return speed_row(f"Radar step, {work}", ours_time, peer_time, least)

    def filterpy() -> Array:
        return radar.stepped(radar.filterpy_ukf(START, SPREAD**2), zs)

    def wrapped() -> Array:
        return radar.stepped(
            GaussianSumFilter.from_filterpy(radar.filterpy_ukf(START, SPREAD**2)), zs
        )

    vectorised = partial(radar.ours, prior, zs, radar.VECTORISED)
    yield row("vectorised, against filterpy", vectorised, filterpy, 2)
    yield row(
        "per-point, against filterpy", partial(radar.ours, prior, zs, radar.PER_POINT), filterpy, 1
    )
    yield row("per-point through from_filterpy, against filterpy", wrapped, filterpy, 1)
    yield row(
        "per-point under njit, against vectorised",
        partial(radar.ours, prior, zs, _jitted()),
        vectorised,
        0.67,
    )

    def run(models: radar.Models) -> Side:
        return lambda: radar.our_filter(prior, models).run(zs).means[-1]

    if has("turbo-ckf"):
        turbo = partial(_turbo, zs)
        yield row("vectorised, against turbo-ckf", vectorised, turbo, 0.8)
        yield row("no splitter, against turbo-ckf", partial(vectorised, splitter=None), turbo, 1)
        yield row("vectorised through run, against turbo-ckf", run(radar.VECTORISED), turbo, 1)
    else:
        yield without("turbo-ckf", "Radar step against turbo-ckf")
    if has("dynamax"):
        dynamax = dynamax_ukf(zs)
        for work, models, least in (
            ("vectorised", radar.VECTORISED, None),
            ("njit", compiled_models(), 0.8),
        ):
            work += " through run, against dynamax's compiled UKF"
            # JAX works on threads of its own, which this thread's clock would not see.
            yield row(work, run(models), dynamax, least, clock=time.perf_counter)
    else:
        yield without("dynamax", "Radar step against dynamax")


def _jitted() -> radar.Models:
    import numba

    return numba.njit(lambda x, dt: F @ x), numba.njit(radar.see), False


def compiled_models() -> radar.Models:
    """Return the models as one writes them for Numba: in plain loops, with one new array a call."""
    import numba

    def move(x: Array, dt: float) -> Array:
        moved = np.zeros(x.shape)
        for p in range(len(x)):
            for i in range(4):
                for j in range(4):
                    moved[p, i] += F[i, j] * x[p, j]
        return moved

    def see(x: Array) -> Array:
        seen = np.empty((len(x), 2))
        for p in range(len(x)):
            seen[p, 0], seen[p, 1] = math.hypot(x[p, 0], x[p, 1]), math.atan2(x[p, 1], x[p, 0])
        return seen

    return numba.njit(move), numba.njit(see), True


def _turbo(zs: Array) -> Array:
    from turbo_ckf import TurboCKF

    ckf = TurboCKF(4, 2, 1.0, radar.see_all, radar.move_all)
    ckf.x, ckf.P, ckf.Q, ckf.R = START.copy(), SPREAD**2, Q, R
    return radar.stepped(ckf, zs)


def dynamax_ukf(zs: Array) -> Side:
    """Return the last means of dynamax's compiled UKF, for zs (n, 2) or (tracks, n, 2)."""
    import jax
    import jax.numpy as jnp
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter

    jax.config.update("jax_enable_x64", True)
    # Its prior holds at the first measurement.
    model = ParamsNLGSSM(
        initial_mean=jnp.array(F @ START),
        initial_covariance=jnp.array(F @ SPREAD**2 @ F.T + Q),
        dynamics_function=lambda x: F @ x,
        dynamics_covariance=jnp.array(Q),
        emission_function=lambda x: jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])]),
        emission_covariance=jnp.array(R),
    )
    one = partial(unscented_kalman_filter, model, hyperparams=UKFHyperParams(1.0, 2, 0))
    compiled = jax.jit(jax.vmap(one) if zs.ndim == 3 else one)
    return lambda: np.asarray(compiled(zs).filtered_means)[..., -1, :]
