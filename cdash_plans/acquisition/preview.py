"""Plans without a RunEngine, as `summarize_plan` and `check_limits` go through them."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

from bluesky import Msg
from bluesky.utils import MsgGenerator

from ..algorithm import PhaseStep, Wavefront, step_phases
from .rig import Rig

P = ParamSpec("P")
T = TypeVar("T")


class _PreviewEnded(Exception):
    """What a plan does next depends on its readings."""


def is_previewed() -> MsgGenerator[bool]:
    """A RunEngine answers this message, unless a pause cuts it short."""
    for _ in range(10):
        if (yield Msg("rewindable", None, None)) is not None:
            return False
    return True


def previewable(plan: Callable[P, MsgGenerator[T]]) -> Callable[P, MsgGenerator[T]]:
    """Without a RunEngine, `plan` checks its arguments on the devices, and gives an outline."""

    @functools.wraps(plan)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> MsgGenerator[Any]:
        messages, answer = plan(*arguments, **options), None
        if not (yield from is_previewed()):
            return (yield from messages)
        opened = False
        try:
            while True:
                message, answer = messages.send(answer), None
                if (opened := opened or message.command == "open_run") or message.command != "read":
                    yield message
                elif not inspect.iscoroutinefunction(message.obj.read):
                    answer = message.obj.read()
        except (_PreviewEnded, StopIteration):
            return None

    return wrapper


def preview(rig: Rig, metadata: Mapping[str, Any]) -> MsgGenerator[None]:
    """The messages of the run's beginning and end, with one mode's for all that lies between."""
    yield Msg("open_run", **metadata)
    yield Msg("set", rig.slm, rig.resting)
    if rig.laser and rig.laser.adjustable:
        yield Msg("set", rig.laser.device, rig.laser.power)
    if "num_steps" in (settings := metadata["plan_args"]):
        reference = Wavefront.uniform(rig.resting.base)
        for phase in step_phases(settings["num_steps"]).tolist():
            yield Msg(
                "set", rig.slm, PhaseStep(reference, (-1, 0), settings["test_fraction"], phase)
            )
            yield from _one_event(rig)
        yield Msg("set", rig.slm, rig.resting)
    else:
        yield from _one_event(rig)
    yield Msg("close_run")
    raise _PreviewEnded


def _one_event(rig: Rig) -> MsgGenerator[None]:
    yield Msg("create", name="primary")
    for detector in rig.detectors:
        yield Msg("read", detector)
    yield Msg("save")
