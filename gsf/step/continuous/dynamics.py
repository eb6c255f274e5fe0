"""Calling the user's drift and diffusion on many states.

A *state* holds all four numbers of any quaternion. An *offset* from one is in the chart about it.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gsf.base.arrays import FLOAT, Array
from gsf.base.chart import Chart
from gsf.base.inputs import share
from gsf.base.quaternions import NO_ROW_FOR_W, Quaternions
from gsf.base.stack import Stack
from gsf.step.bounds import Bounds
from gsf.step.model.calls import Call, Values, call_aloud, call_where_defined, unmasked
from gsf.step.model.compiled import is_jitted
from gsf.step.model.continuous import Equation
from gsf.step.settings import Settings


class Dynamics(NamedTuple):
    """An equation with one prediction's inputs. Its time s runs forwards from 0, at `start`."""

    equation: Equation
    drift: Call
    diffusion: Call | None
    quaternions: Quaternions | None
    start: float
    sign: float  # -1 for a prediction into the past

    def after(self, s: float) -> "Dynamics":
        """Return the same, with its time counted from `s`."""
        return self._replace(start=self.start + self.sign * s) if s else self

    def rates(self, s: float, states: Array) -> Values:
        """Return dx/ds for `states` (n, d); it is not finite where the drift is undefined."""
        values = self._values(self.drift, s, states)
        return values if self.sign > 0 else Values(-values.outputs, values.errors)

    def plain_rates(self, s: float, states: Array) -> Array:
        """Do the same as fast as can be, with NaN for all if any raises.

        The `states` may be overwritten, and the result may be the drift's own buffer.
        """
        call = self.drift
        if call.bounds is not None:
            states = call.bounds.nearest(states)
        if call.vectorized:
            try:
                rates = call.function(self.start + self.sign * s, states, **call.inputs)
            except Exception:  # If it is a bug, `rates` will raise it.
                return np.full(states.shape, np.nan)
            if type(rates) is np.ndarray and rates.shape == states.shape and rates.dtype is FLOAT:
                return rates if self.sign > 0 else -rates
            call = call._replace(answers=[rates])
        if type(rates := call_aloud(self._at(call, s), states)) is not np.ndarray:
            return np.full(states.shape, np.nan)
        return rates if self.sign > 0 else -rates

    def roots(self, s: float, states: Array) -> Values:
        """Return roots (n, d, w) of the covariance that the diffusion adds in a unit of time."""
        assert self.diffusion is not None
        (values, errors), root = self._values(self.diffusion, s, states), self.equation.root
        return Values(values.reshape(len(states), -1, len(root)) @ root, errors)

    def centred(self, stack: Stack) -> tuple[Array, Array]:
        """Return the components' central states (k, d), and the factors of offsets from those."""
        if (chart := stack.chart) is None:
            return stack.means, stack.factors
        return chart.states(stack.means), chart.slopes(stack.means) @ stack.factors

    def sizes(self, centres: Array) -> Array:
        """Return the sizes (k, d) of the numbers that offsets from `centres` are added to."""
        if (quaternions := self.quaternions) is None:
            return np.abs(centres)
        sizes = np.abs(centres.take(quaternions.kept, axis=1))
        sizes[:, quaternions.triples] = 1.0
        return sizes

    def states(self, centres: Array, offsets: Array) -> Array:
        """Return the states (k p, d) at `offsets` (k, p, d) from `centres` (k, d)."""
        if (quaternions := self.quaternions) is None:
            return (centres[:, None] + offsets).reshape(-1, centres.shape[1])
        plain = centres[:, quaternions.kept]
        plain[:, quaternions.triples] = 0.0
        references = np.repeat(quaternions.of_states(centres), offsets.shape[1], axis=0)
        points = (plain[:, None] + offsets).reshape(-1, plain.shape[1])
        return Chart(quaternions, references).states(points)

    def parting(
        self, s: float, centres: Array, offsets: Array, within_bounds: bool = False
    ) -> Array:
        """Return how fast `offsets` (k, p, d) from moving centres change; the first is zero.

        If it is wanted only `within_bounds`, it is NaN beyond them.
        """
        states = self.states(centres, offsets)
        rates = self.rates(s, states).outputs
        if within_bounds and self.drift.bounds is not None:
            rates[~self.drift.bounds.hold(states)] = np.nan
        if self.quaternions is not None:
            return _parting_in_charts(self.quaternions, states, rates, offsets)
        rates = rates.reshape(offsets.shape)
        return rates - rates[:, :1]

    def _at(self, call: Call, s: float) -> Call:
        function = partial(call.function, self.start + self.sign * s)
        return tuple.__new__(Call, (*call[:3], function, *call[4:]))

    def _values(self, call: Call, s: float, states: Array) -> Values:
        call = self._at(call, s)
        if call.bounds is not None:  # A path may stray over one between the ends of a leg.
            states = call.bounds.nearest(states)
        if type(values := call_aloud(call, states.copy())) is np.ndarray:
            return Values(values.copy(), {})
        found = call_where_defined(call, states)
        if not found.errors and isinstance(values, Exception):
            raise values  # No single point fails, so the fault is not one of the domain.
        return found


def _parting_in_charts(
    quaternions: Quaternions, states: Array, rates: Array, offsets: Array
) -> Array:
    """For x = exp(e) c, with the angular velocities ω of both, ė = J⁻¹(e) ω(x) − J⁻ᵀ(e) ω(c)."""
    q, turning = states[:, quaternions.places], rates[:, quaternions.places]
    v, w, dv, dw = q[..., :3], q[..., 3:], turning[..., :3], turning[..., 3:]
    crossed = v[..., [1, 2, 0]] * dv[..., [2, 0, 1]] - v[..., [2, 0, 1]] * dv[..., [1, 2, 0]]
    rates = rates[:, quaternions.kept]
    rates[:, quaternions.triples] = 2 * (w * dv - dw * v + crossed)
    rates, chart = rates.reshape(offsets.shape), Chart(quaternions, q)
    slopes = chart.slopes(offsets.reshape(len(states), -1), True).reshape(*offsets.shape, -1)
    parting = (slopes @ rates[..., None])[..., 0] - (rates[:, :1, None] @ slopes)[:, :, 0]
    return np.ascontiguousarray(parting)


def dynamics_of(
    equation: Equation, start: float, dt: float, inputs: Mapping[str, Any], settings: Settings
) -> Dynamics:
    """Bind an equation to one prediction."""
    own, for_diffusion = share(inputs, *equation.keywords) if inputs else (inputs, inputs)
    angles, bounds, quaternions = settings.angles, settings.bounds, settings.quaternions
    if quaternions is not None:
        angles = quaternions.state_angles(angles)
        bounds = bounds and Bounds(*(side[quaternions.rows] for side in bounds))
        if bounds is not None:
            bounds.low[quaternions.places], bounds.high[quaternions.places] = -np.inf, np.inf
    vectorized, diffusion = equation.vectorized, None
    drift = Call(
        (), own, "drift", equation.function, vectorized, angles, len(angles), angles, None, bounds
    )
    if (function := equation.diffusion) is not None:
        shape = settings.dim, len(equation.root)
        if vectorized or not is_jitted(function):  # A compiled loop flattens it anyway.
            function = partial(_flattened, function, shape)
        diffusion = drift._replace(
            inputs=for_diffusion, name="diffusion", function=function, width=shape[0] * shape[1]
        )
    return Dynamics(equation, drift, diffusion, quaternions, start, -1.0 if dt < 0 else 1.0)


class WrongShape(TypeError, ValueError):
    """A fault of the code, which a step must not take for a point outside the model's domain."""


def _flattened(
    diffusion: Callable[..., Any], shape: tuple[int, int], t: float, x: Array, /, **inputs: Any
) -> Any:
    """Return a diffusion's matrices as rows. One may serve all, and axes of length 1 may lack."""
    value, due = np.asarray(unmasked(diffusion(t, x, **inputs))), (*x.shape[:-1], *shape)
    lengths = [n for n in value.shape if n != 1]
    if lengths == [n for n in due if n != 1]:
        return value.reshape(*x.shape[:-1], -1)
    if lengths == [n for n in shape if n != 1] or (not lengths and value != value):
        return np.broadcast_to(value.ravel(), (*x.shape[:-1], shape[0] * shape[1]))
    why = "" if shape[0] == x.shape[-1] else f"; {NO_ROW_FOR_W}"
    raise WrongShape(
        f"diffusion returned shape {value.shape} for x of shape {x.shape}; expected {due}, with a "
        f"column for each row of Qc{why}"
    )
