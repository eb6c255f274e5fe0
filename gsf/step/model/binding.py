"""A model as one step uses it: with its arguments, its noise, and its plan for the kernels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gsf.base.arrays import Array, Mask
from gsf.base.quaternions import NO_ROW_FOR_W
from gsf.kernels.records import PLAN_HEAD
from gsf.step.model.calls import Call
from gsf.step.model.continuous import ExactSpec
from gsf.step.model.noise import Noise, no_noise, on_circles
from gsf.step.model.rules import Rule
from gsf.step.model.spec import LinearMap, Spec
from gsf.step.settings import Settings

_MOST_KEPT = 64


class StepModel(NamedTuple):
    """One step's y = function(x, inside) + added."""

    call: Call
    inside: Noise | None
    added: Noise
    plan: Array  # see `gsf.kernels.records`
    rule: Rule
    is_probed: bool  # whether it is split and audited, and not just linearised
    is_plain: bool  # whether its noise is one added Gaussian that leaves no sensor output exact

    @property
    def size(self) -> int:
        """How many inputs the function has: the state, and the noise inside."""
        return len(self.rule.plain.points)

    @property
    def width(self) -> int:
        """How many of its outputs are observed."""
        return len(self.call.output_angles)

    def given(self, args: tuple[float, ...], inputs: Mapping[str, Any]) -> "StepModel":
        """Return the model with another step's arguments."""
        return StepModel(Call(args, inputs, *self.call[2:]), *self[1:])

    def with_call(self, **changes: Any) -> "StepModel":
        """Return the model with some fields of its call replaced."""
        return StepModel(self.call._replace(**changes), *self[1:])

    def noisier_plan(self, variances: Array) -> Array:
        """Return a copy of the plan that judges a bend beside so much more noise (m,)."""
        plan, start = self.plan.copy(), PLAN_HEAD + len(self.call.state_angles) + self.width
        plan[start : start + self.width**2 : self.width + 1] += variances
        return plan

    def judged_beside(self, cov: Array) -> "StepModel":
        """Return the model with a bend judged beside the noise `cov` (m, m), which is not added."""
        plan, start = self.plan.copy(), PLAN_HEAD + len(self.call.state_angles) + self.width
        plan[start : start + cov.size] = cov.ravel()
        added = Noise(self.added.terms, self.added.covs, cov, False)
        return StepModel(self.call, self.inside, added, plan, *self[4:])

    def with_variances(self, variances: Array, rounding: Array) -> "StepModel":
        """Return a plain model with diagonal noise (m,) in its plan, all that a lane reads.

        A bend is judged beside `rounding` (m,) more.
        """
        width, plan = len(variances), self.plan.copy()
        peak, size = PLAN_HEAD + len(self.call.state_angles) + width, width * width
        plan[peak:] = 0.0
        plan[peak : peak + size : width + 1] = variances + rounding
        plan[-2 * size : -size : width + 1] = variances
        plan[-size :: width + 1] = np.sqrt(variances)
        return StepModel(*self[:3], plan, *self[4:])

    def with_angles(self, angles: Mask) -> "StepModel":
        """Return the model with these of its outputs (m,) taken for angles."""
        plan, start = self.plan.copy(), PLAN_HEAD + len(self.call.state_angles)
        plan[start : start + len(angles)] = angles
        return self.with_call(output_angles=angles)._replace(plan=plan)

    def matrix(self) -> Array:
        """Return a linear model's matrix for the observed outputs."""
        call, linear = self.call, self.call.function
        assert isinstance(linear, LinearMap)
        matrix, due = linear.at(*call.args, **call.inputs), (call.width, len(call.state_angles))
        if matrix.shape != due:
            raise ValueError(f"{linear.name} has shape {matrix.shape}; expected {due}")
        return matrix if call.observed is None else matrix[call.observed]


def step_model(
    call: Call, inside: Noise | None, added: Noise | None, settings: Settings, floor: float
) -> StepModel:
    """Bind a call. When curvature is judged, `floor` of the spread from x counts as noise."""
    dim, width = len(call.state_angles), len(call.output_angles)
    size = dim + (inside.width if inside else 0)
    added = on_circles(added, call.output_angles) if added else no_noise(width)
    head = dim, size, width, len(added.terms), floor
    plan = np.concatenate([head, call.state_angles, call.output_angles, added.packed()])
    is_probed = settings.splitter is not None and not isinstance(call.function, LinearMap)
    # A noise-free sensor needs its rounding error, which takes a call of its own.
    is_plain = inside is None and len(added.covs) == 1 and not (call.name == "h" and added.singular)
    rule = settings.rule_for(size)
    return StepModel(call, inside, added, plan, rule, is_probed, is_plain)


def bound(spec: Spec, noise: Noise, settings: Settings, key: Any, **fields: Any) -> StepModel:
    """Bind a model with these `fields` of its call, and keep it for the next steps under `key`."""
    given = spec.function, spec.vectorized, settings.angles
    call = Call.of(spec.name, *given, bounds=settings.bounds, **fields)
    inside, added = (None, noise) if spec.additive else (noise, None)
    if len(settings.models) >= _MOST_KEPT:
        settings.models.clear()
    floor = settings.floors[spec.name == "h"]
    model = settings.models[key] = step_model(call, inside, added, settings, floor)
    return model


def motion_model(
    spec: Spec, dt: float, inputs: Mapping[str, Any], settings: Settings, edge: Any = None
) -> StepModel:
    """Bind a plain motion to one step. For `edge`, see `Call`."""
    if (noise := spec.noise) is None:
        if type(spec) is ExactSpec:
            return motion_model(spec.over(dt), dt, inputs, settings, edge)
        noise, inputs = spec.noise_and_inputs((dt,), inputs)
    if (model := settings.models.get(key := (spec, noise))) is None:
        check_process_noise(spec, noise, settings)
        angles = settings.angles
        model = bound(
            spec, noise, settings, key, args=(dt,), width=len(angles), output_angles=angles
        )
    model = model.given((dt,), inputs) if inputs or model.call.args[0] != dt else model
    return model if edge is None else edge.bind(model)


def check_process_noise(spec: Spec, noise: Noise, settings: Settings) -> None:
    """Refuse a Q that does not fit the state."""
    if spec.additive and noise.width != (dim := settings.dim):
        size, why = dim, ""
        if settings.quaternions is not None:
            size, why = settings.quaternions.size, f": {NO_ROW_FOR_W}"
        raise ValueError(
            f"Q has shape {noise.peak_cov.shape}; the state ({size},) needs {(dim, dim)}{why}"
        )
