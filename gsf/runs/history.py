"""The recent steps of a filter, kept so that a late sample can be put in its place."""

import contextlib
import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gsf.base.stack import Stack
from gsf.mixture import mixture_of, stack_of
from gsf.results import UpdateReport
from gsf.runs.forward import Belief, Stepper
from gsf.runs.samples import Sample
from gsf.step.doubt import Doubt


class Entry(NamedTuple):
    """A step, and the belief that it started from."""

    before: Belief
    sample: Sample


class History(NamedTuple):
    """The steps that ended within `span` of the latest, oldest first."""

    span: float = 0.0
    entries: tuple[Entry, ...] = ()

    def after(self, before: Belief, sample: Sample) -> "History":
        """Add a step that has been taken."""
        if not self.span:
            return self
        if sample.time < before.time:  # A prediction backwards leaves no order to restore.
            return History(self.span)
        kept = next(
            (i for i, e in enumerate(self.entries) if self.reaches(e.sample.time, sample.time)),
            len(self.entries),
        )
        return History(self.span, (*self.entries[kept:], Entry(before, _snapshot(sample))))

    def reaches(self, time: float, now: float) -> bool:
        """Say whether `time` is within the span, or misses it only by rounding."""
        return now - time <= self.span + 4 * math.ulp(now)


def _snapshot(sample: Sample) -> Sample:
    """Copy the containers in a sample, since a caller may fill the same buffers again."""

    def own(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(own, value))
        if isinstance(value, Mapping):
            return {name: own(each) for name, each in value.items()}
        return copy.copy(value) if hasattr(value, "__array__") else value

    return Sample(sample.time, sample.dt, own(sample.z), sample.sensor, *map(own, sample[4:]))


def insert(
    late: Sample, now: Belief, history: History, stepper: Stepper
) -> tuple[Belief, History, UpdateReport]:
    """Take the steps again, with `late` after all those that are not later than it."""
    entries = history.entries
    place = next((i for i, entry in enumerate(entries) if entry.sample.time > late.time), None)
    if not history.reaches(late.time, now.time):
        raise ValueError(
            f"the sample at time {late.time} is {now.time - late.time:g} late, and "
            f"history={history.span:g}; give the filter a longer history=, or drop the sample"
        )
    if place is None or late.time < entries[place].before.time:
        start = entries[0].before.time if entries else now.time
        raise ValueError(
            f"the sample at time {late.time} is before the filter's history begins, at {start}"
        )
    belief = entries[place].before
    belief = belief._replace(doubt=belief.doubt._replace(told=now.doubt.told))
    following, *rest = (entry.sample for entry in entries[place:])
    late = late._replace(dt=late.time - belief.time or None)
    if late.dt is not None and not late.motion_inputs:
        late = late._replace(motion_inputs=_lasting(following.motion_inputs, belief.stack, stepper))
    history, reports = History(history.span, entries[:place]), []
    for sample in [late, following._replace(dt=following.time - late.time), *rest]:
        step = stepper.advance(belief, sample)
        history, belief = history.after(belief, sample), step.belief
        reports.append(step.report)
    return belief, history, reports[0]


def _lasting(inputs: Mapping[str, Any], stack: Stack, stepper: Stepper) -> Mapping[str, Any]:
    """Return a step's inputs for its first part: a rate holds in both, an increment counts once."""
    if not inputs or not stepper.would_move(stack, inputs):
        return inputs
    zeros = {}
    for name, value in inputs.items():
        with contextlib.suppress(TypeError, ValueError):
            zeros[name] = 0 * (
                np.asarray(value, float) if isinstance(value, list | tuple) else value
            )
    if stepper.would_move(stack, kept := {**inputs, **zeros}):
        return {}
    for name in zeros:
        if not stepper.would_move(stack, tried := {**kept, name: inputs[name]}):
            kept = tried
    return kept


def stored(history: History) -> dict[str, Any]:
    """Return a history as plain values, for a checkpoint."""
    entries = [
        {
            "time": time,
            "mixture": mixture_of(stack),
            "doubt": doubt._asdict(),
            "sample": sample._asdict(),
        }
        for (time, stack, doubt), sample in history.entries
    ]
    return {"span": history.span, "entries": entries}


def restored(state: dict[str, Any]) -> History:
    """Undo `stored`."""
    entries = [
        Entry(
            Belief(each["time"], stack_of(each["mixture"]), Doubt.restored(each["doubt"])),
            Sample(**each["sample"]),
        )
        for each in state["entries"]
    ]
    return History(state["span"], tuple(entries))
