"""The run around a plan: its metadata, staging, and a stop document that says what happened."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from bluesky import Msg
from bluesky.plan_stubs import stage_all, unstage_all
from bluesky.preprocessors import finalize_wrapper
from bluesky.utils import (
    MsgGenerator,
    RequestStop,
    RunEngineControlException,
    root_ancestor,
    separate_devices,
)
from event_model import DocumentNames, schema_validators

from .._version import FORMAT_VERSION, __version__
from .preview import is_previewed, preview
from .rig import Rig, describe_fault

T = TypeVar("T")


def record_run(
    rig: Rig,
    plan: MsgGenerator[T],
    plan_name: str,
    plan_args: Mapping[str, Any],
    md: Mapping[str, Any] | None,
    reason: Callable[[T], str],
    defaults: Mapping[str, Any] | None = None,
    also_staged: Sequence[Any] = (),
) -> MsgGenerator[T]:
    """Stage the devices and wrap `plan` in a run.

    `reason` words the plan's result for the stop document. `defaults` is metadata that the user's
    `md` may override.
    """
    _check_metadata({} if md is None else md)
    roles = {"pmt": rig.pmt, "photodiode": rig.photodiode, "laser": rig.laser}
    names = {role: part and part.device.name for role, part in roles.items()}
    fields = {"pmt_field": rig.pmt, "photodiode_field": rig.photodiode}
    names |= {name: detector and detector.main.field for name, detector in fields.items()}
    metadata = {
        "plan_name": plan_name,
        "plan_args": {**names, "slm": rig.slm.name, **plan_args},
        "detectors": [device.name for device in rig.detectors],
        **(defaults or {}),
        **(md or {}),
        "cdash_version": __version__,
        "format_version": FORMAT_VERSION,
    }

    if (yield from is_previewed()):
        yield from preview(rig, metadata)

    def recorded() -> MsgGenerator[T]:
        yield Msg("open_run", **metadata)
        try:
            result = yield from plan
        except RequestStop as request:
            yield Msg("close_run", exit_status="success", reason=describe_fault(request))
            raise
        except RunEngineControlException:
            # Only the RunEngine knows the user's reason for an abort, so it closes the run.
            raise
        except Exception as error:
            yield Msg("close_run", exit_status="fail", reason=describe_fault(error))
            raise
        yield Msg("close_run", exit_status="success", reason=reason(result))
        return result

    def staged() -> MsgGenerator[T]:
        try:
            return (yield from _staged(recorded(), [*rig.devices, *also_staged]))
        except Exception as fault:
            # Staging can fail too, with the light already on.
            yield from rig.recover(fault)
            raise

    return (yield from rig.guarded(staged()))


def _staged(plan: MsgGenerator[T], devices: Sequence[Any]) -> MsgGenerator[T]:
    """As Bluesky's `stage_wrapper`, but what an outer plan has staged stays its own."""
    ours: list[Any] = []

    def inner() -> MsgGenerator[T]:
        for device in separate_devices([root_ancestor(device) for device in devices]):
            ours.append(device)
            try:
                yield from stage_all(device)
            except Exception as error:
                # By name, since the plans work without ophyd.
                if type(error).__name__ != "RedundantStaging":
                    raise
                ours.pop()
        return (yield from plan)

    def unstage() -> MsgGenerator[None]:
        yield from unstage_all(*reversed(ours))

    result: T = yield from finalize_wrapper(inner(), unstage())
    return result


def _check_metadata(md: object) -> None:
    """The RunEngine would find these faults only after staging, and print its whole schema."""
    if not isinstance(md, Mapping):
        raise TypeError(f"md must be a dictionary, not {type(md).__name__}")
    for key in md:
        if not isinstance(key, str) or key in ("uid", "time", "command", "obj", "run"):
            raise ValueError(f"md cannot have the key {key!r}: Bluesky does not allow it")
    start = {"uid": "", "time": 0, **md}
    for error in schema_validators[DocumentNames.start].iter_errors(start):
        where = "".join(f"[{key!r}]" for key in error.path)
        raise ValueError(
            f"Bluesky refuses md{where}: {error.message}. No key may hold '.' or '/', and "
            "'sample' must be text or a dictionary"
        )
