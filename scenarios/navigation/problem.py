"""What the scenarios `attitude` and `inertial` share."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from scenarios.arrays import Array
from scenarios.navigation.ekf import EKF
from scenarios.problems.model import Model


@dataclass(frozen=True, kw_only=True, eq=False)
class NavigationModel(Model):
    """A model that has a hand-derived `ekf` too.

    A step's inputs are arrays, with a row for each inertial sample, and "dt" is their lengths.
    """

    ekf: type[EKF]

    def legs(self, dt: float, inputs: Mapping[str, Any]) -> list[tuple[float, Mapping[str, Any]]]:
        """Return the predictions of one step."""
        names = [name for name in inputs if name != "dt"]
        lengths = enumerate(inputs["dt"].tolist())
        return [(own, {name: inputs[name][i] for name in names}) for i, own in lengths]


def recording(data: Path | None, name: str) -> dict[str, Array] | None:
    """Return the arrays of a log, if the folder `data` has it."""
    if data is not None and not data.is_dir():
        raise ValueError(f"{data} is not a folder; --data names that of {name}")
    if data is None or not (data / name).is_file():
        return None
    with np.load(data / name) as file:
        return {key: file[key].astype(float) for key in file.files}
