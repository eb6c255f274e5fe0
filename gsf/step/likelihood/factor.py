"""A user's function of the state, as a factor that a mixture is multiplied by."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gsf.base.arrays import Array, wrap_where
from gsf.step.bounds import Bounds
from gsf.step.model.calls import Call, as_given, call_at_once, call_where_defined
from gsf.step.model.domain import without_masks

_INSET = 1e-12


class NoValue(Exception):
    """A factor is undefined on too much: the arguments are one such state, and their share."""


class Factor(NamedTuple):
    """A function, and how to read its outputs as a log."""

    call: Call
    to_logs: Callable[[Array, Array], Array]  # from outputs (n, m) and states, to (n,)
    most_undefined: float  # the share of the estimate on which NaN may pass for impossible

    def __call__(self, states: Array) -> Array:
        """Return the logs (n,) at `states` (n, d); NaN where the function has no value.

        They may be the function's own buffer, so neither change them nor keep them.
        """
        states = self._allowed(states)
        outputs = call_at_once(self.call, states.copy())
        if not isinstance(outputs, np.ndarray):
            failure = outputs
            outputs, errors = call_where_defined(self.call, states)
            if not errors:
                raise failure  # No single point fails, so the fault is not one of the domain.
            outputs[list(errors)] = np.nan
        return self.to_logs(outputs, states)

    def unmasked_at(self, state: Array) -> "Factor | None":
        """Return the factor with its masks ignored, if that gives it a value at `state`."""
        bare = without_masks(self.call, self._allowed(state[None])[0])
        return None if bare is None else self._replace(call=bare)

    def refusal(self, state: Array, share: float) -> Exception:
        """Return the error for having no value on `share` of the estimate, such as at `state`."""
        name, state = self.call.name, self._allowed(state[None])[0]
        outputs, errors = call_where_defined(self.call, state[None])
        shown = as_given(self.call, state)
        if errors and share > 0.999:
            errors[0].add_note(f"{name} raised this at {shown}, and all around it")
            return errors[0]
        fault = f"raised {errors[0]!r}" if errors else f"returned {outputs[0, 0]}"
        where = "all around" if share > 0.999 else f"for about {share:.1%} of"
        refused = ValueError(
            f"{name} {fault.replace('nan', 'NaN')} at the point {shown}, and has no value "
            f"{where} the estimate. If z is impossible there, give it a probability of 0, whose "
            "log is -inf; if the state cannot be there, give the filter bounds=(low, high)"
        )
        refused.__cause__ = errors.get(0)
        return refused

    def _allowed(self, states: Array) -> Array:
        """Wrap the angles, and continue the function past a bound by its value just inside.

        The mass out there is removed by a later stage, which must not find it gone already.
        """
        angles, bounds = self.call.state_angles, self.call.bounds
        if True in angles.tolist():
            states = wrap_where(
                states, np.r_[angles, np.zeros(states.shape[1] - len(angles), bool)]
            )
        if bounds is not None and not bounds.hold_all(states):
            states = states.copy()
            states[:, : len(angles)] = np.clip(states[:, : len(angles)], *_just_inside(bounds))
        return states


def _just_inside(bounds: Bounds) -> tuple[Array, Array]:
    low, high = (np.where(np.isfinite(edge), np.abs(edge), 0.0) for edge in bounds)
    inset = np.minimum(_INSET * np.maximum(low, high) + 1e-100, (bounds.high - bounds.low) / 4)
    return bounds.low + inset, bounds.high - inset
