"""What motions and sensors share: checking their arguments, and the spec that a step takes."""

from collections.abc import Iterable
from typing import Any, ClassVar

from gsf.base import checks
from gsf.base.arrays import read_only
from gsf.base.checkpoints import FORMAT
from gsf.mixture import GaussianMixture
from gsf.step.model.noise import as_noise
from gsf.step.model.spec import LinearMap, Spec, as_matrix

MOST_ALTERNATIVES = 1000


def linear_map(value: Any, name: str) -> LinearMap:
    """Read a matrix, or a function that gives one."""
    return LinearMap(
        value if callable(value) else as_matrix(checks.as_finite(value, name), name), name
    )


def prepare(model: Any, function: str, noise: str, angles: tuple[int, ...] = ()) -> None:
    """Check the fields with these names, and give the model its inside."""
    if not callable(getattr(model, function)):
        kind = type(model).__name__
        raise TypeError(f"{function} must be a function; for a matrix use {kind}.linear")
    value = getattr(model, noise)
    fixed = None if callable(value) else as_noise(value, noise)
    if fixed is not None and not isinstance(value, GaussianMixture):
        object.__setattr__(model, noise, read_only(fixed.peak_cov))
    if fixed is not None and model.additive:
        checks.index_mask(angles, fixed.width, "angles")
    spec = Spec(
        name=function,
        function=getattr(model, function),
        vectorized=model.vectorized,
        additive=model.additive,
        noise=fixed,
        noise_function=value if fixed is None else None,
        angles=angles,
    )
    object.__setattr__(model, "_spec", spec)


def spec_of(model: Any) -> Any:
    """Return the inside of a motion or a sensor."""
    return model._spec


class Compound:
    """An immutable model that is shown and stored as the arguments of its constructor."""

    _ARGUMENTS: ClassVar[tuple[str, ...]]

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a model cannot be changed; make another to change {name}")

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, **{name: getattr(self, name) for name in self._ARGUMENTS}}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._ARGUMENTS)
        return f"{type(self).__name__}({arguments})"


def members(given: Any, kind: type, name: str) -> tuple[Any, ...]:
    """Read the models that a compound one is made of."""
    if not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a list of {kind.__name__}s, not {type(given).__name__}")
    members = tuple(given)
    if not 1 <= len(members) <= MOST_ALTERNATIVES:
        raise ValueError(
            f"{name} has {len(members)} entries; from 1 to {MOST_ALTERNATIVES} are allowed"
        )
    for i, member in enumerate(members):
        checks.check_kind(member, kind, f"{name}[{i}]")
    return members
