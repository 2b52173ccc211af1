"""The control PVs: corrections for an operator who has only `caput`."""

import asyncio
import contextlib
import math
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from bluesky import Msg, RunEngine
from bluesky.utils import DuringTask, MsgGenerator, RunEngineInterrupted

from cdash_plans import Store, Wavefront, cdash, dash
from cdash_plans.acquisition.messages import announce
from cdash_plans.acquisition.rig import describe_fault
from cdash_plans.acquisition.stepwise import ACQUISITIONS
from cdash_plans.algorithm import STRATEGIES, Settings
from cdash_plans.checks import MAX_ITERATIONS, MAX_MODES, MAX_STEPS, real_number
from cdash_plans.correction.stages import share_done
from cdash_plans.engine import allow_late_statuses
from cdash_plans.storage.scan_ids import take_scan_ids_from

from ..epics import Interlock
from .pvs import FAULT, FINE, UNDEFINED, WARNING, Alarm, Database, Pv, Refused, as_word, text_of
from .rig import OPERATOR, ServedRig

STATES = ("Idle", "Running", "Paused", "Done", "Failed")
TRACE_POINTS = 4000

_PLANS = {"cdash": cdash, "dash": dash}
_SETTINGS: dict[str, tuple[type, tuple[float, float]]] = {
    "num_steps": (int, (3, MAX_STEPS)),
    "test_fraction": (float, (0, 1)),
    "nonlinearity": (float, (0.5, 10)),
    "initial_weight": (float, (0, 0)),
}
# For these, 0 leaves the choice to the plan.
_COUNTS = {"num_modes": MAX_MODES, "num_iterations": MAX_ITERATIONS, "lookahead": MAX_MODES // 2}
_CAPS = {"max_signal": "", "max_dose": "reads", "max_time": "s", "min_gain": ""}
# The fields of a run's outcome that have a PV: figures with their units, and words.
_FIGURES = {
    **dict.fromkeys(("enhancement", "enhancement_error", "open_share", "pupil_power"), ""),
    **dict.fromkeys(("shift_z", "shift_y", "shift_x"), ""),
    "dose": "reads",
}
_WORDS = ("verdict", "reason", "stopped", "shift_unit")


class Control:
    """Runs one plan at a time, on a RunEngine of its own."""

    def __init__(
        self,
        database: Database,
        rig: ServedRig,
        store: Store,
        interlock: Any,
        refresh_all: Callable[[], Awaitable[None]],
    ) -> None:
        self._refresh_all = refresh_all
        self._database = database
        self._rig = rig
        self._interlock = interlock
        self._run = _Run()
        self._engine = RunEngine({}, context_managers=[], during_task=DuringTask())
        allow_late_statuses(self._engine)
        take_scan_ids_from(store, self._engine)
        self._engine.subscribe(store)
        self._engine.subscribe(lambda name, document: self._run.on_document(name, document))
        self._engine.msg_hook = self._on_message  # type: ignore[assignment]
        if interlock is not None:
            self._engine.install_suspender(interlock)
        self._task: asyncio.Task[None] | None = None
        self._go_on = asyncio.Event()

        self._settings: dict[str, Pv] = {
            "method": database.choice("Method", list(_PLANS), _accept),
            "strategy": database.choice("Strategy", list(STRATEGIES), _accept, "auto"),
            "acquisition": database.choice("Acquisition", list(ACQUISITIONS), _accept),
        }
        for name, (kind, limits) in _SETTINGS.items():
            default = kind(getattr(Settings(), name))
            check = partial(_check_setting, name, kind)
            self._settings[name] = database.number(_pv_name(name), default, check, limits=limits)
        for name, most in _COUNTS.items():
            check = partial(_check_count, name)
            self._settings[name] = database.number(_pv_name(name), 0, check, limits=(0, most))
        self._caps = {
            name: database.number(_pv_name(name), 0.0, partial(_check_cap, name), units=units)
            for name, units in _CAPS.items()
        }
        self._sample = database.text("Sample", 256, self._name_sample)
        self._short_sample = database.word("ShortSample", self._sample.show)
        database.command("Start", self._start)
        database.command("Correct", self._correct)
        database.command("Pause", self._pause)
        database.command("Resume", self._resume)
        database.command("Abort", partial(self.abort, "aborted by the operator"))
        self._state = database.choice("State", STATES)
        self._holder = database.word("Holder")
        self._progress = database.number("Progress", 0.0, units="%", limits=(0, 100), precision=0)
        self._figures = {
            name: database.number(_pv_name(name), math.nan, units=units, precision=2)
            for name, units in _FIGURES.items()
        }
        self._words = {name: database.word(_pv_name(name)) for name in _WORDS}
        self._shown = database.word("Shown")
        # The SLM's wavefront at the end of the operator's last run, and that run's word for it.
        self._left: tuple[Wavefront | None, str] = None, ""
        self._uid = database.word("RunUID")
        self._run_count = database.number("RunCount", 0)
        self._trace = database.array("Signal", TRACE_POINTS)
        self._traced = -1

    @property
    def _busy(self) -> bool:
        return self._rig.holder == OPERATOR

    async def refresh(self) -> None:
        run = self._run
        await self._holder.follow(self._rig.holder_name.encode("ascii", "replace")[:39].decode())
        await self._uid.follow(run.uid)
        await self._shown.follow(self._on_the_slm())
        if (count := len(run.signals)) != self._traced:
            self._traced = count
            stride = max(math.ceil(count / TRACE_POINTS), 1)
            trace = np.array(run.signals[:count:stride] or [0], np.float32)
            # pyepics makes a number of a single element, which PyDM cannot plot.
            await self._trace.show(np.resize(trace, max(trace.size, 2)))
            await self._progress.show(100 * run.progress)
        going_on = self._busy and not self._rig.paused and self._engine.state == "running"
        if going_on and run.suspended != (self._state.value == "Paused"):
            await self._state.show("Paused" if run.suspended else "Running")
            if run.suspended:
                pv = f" {self._interlock.pv}" if isinstance(self._interlock, Interlock) else ""
                await self._database.say(f"Suspended: the interlock{pv} has tripped.", WARNING)
            else:
                await self._database.say("Correcting.")

    def note_shown(self, word: str) -> None:
        """What `Shown` says for as long as the SLM keeps its wavefront."""
        self._left = self._rig.slm.wavefront, word

    def _on_the_slm(self) -> str:
        wavefront = self._rig.slm.wavefront
        (left, shown) = self._left
        if self._rig.holder is not None:
            return "in a run"
        if wavefront is left:
            return shown
        return "other" if wavefront.reach or wavefront.base else "uncorrected"

    async def abort(self, reason: str) -> None:
        """End whatever run has the rig, and return when it has ended."""
        if self._task and self._busy:
            self._run.abort_reason = reason
            self._go_on.set()
            task = self._task
            await self._interrupt()
            await asyncio.shield(task)
        elif self._rig.connection is not None:
            name = self._rig.holder_name
            left = await self._rig.evict()
            await self._refresh_all()
            await self._database.say(f"The run of {name} was {reason}. {left}", WARNING)

    async def _name_sample(self, value: Any) -> None:
        await self._short_sample.show(as_word(text_of(value)))

    async def _start(self) -> None:
        self._rig.permit()
        self._require_interlock()
        options = {name: pv.value for name, pv in self._settings.items()}
        options |= {name: float(pv.value) or None for name, pv in self._caps.items()}
        options |= {name: int(options[name]) or None for name in _COUNTS}
        if (options["method"], options["strategy"]) == ("dash", "auto"):
            options["strategy"] = "plain"  # It has no other.
        sample = text_of(self._sample.value)
        plan = _PLANS[options.pop("method")](
            **self._rig.devices, **options, md={"sample": sample} if sample else {}
        )
        self._rig.claim(OPERATOR, "the operator")
        self._run = _Run()
        await self._state.show("Running", FINE)
        await self._show_outcome({}, FINE)
        await self._progress.show(0.0)
        await self._database.say("Correcting.")
        self._task = asyncio.create_task(self._conduct(plan))
        await self.refresh()

    async def _correct(self) -> None:
        await self._start()
        assert self._task is not None
        await asyncio.shield(self._task)

    async def _pause(self) -> None:
        if not self._busy or self._state.value != "Running":
            raise Refused("no correction of the operator's is running")
        await self._interrupt()

    async def _interrupt(self) -> None:
        """Return once the plan has paused or ended. An abort, too, begins with a pause."""
        run = self._run
        while self._busy and run is self._run and not self._rig.paused and not run.aborting:
            # Bluesky cannot take an interruption while it starts a plan or winds one up.
            if run.under_way and self._engine.state == "running":
                with contextlib.suppress(RuntimeError):
                    await asyncio.to_thread(self._engine.request_pause)
            await asyncio.sleep(0.01)

    async def _resume(self) -> None:
        if not (self._busy and self._rig.paused):
            raise Refused("the operator has paused no correction")
        self._require_interlock()
        self._rig.paused = False
        self._go_on.set()
        await self._state.show("Running")
        await self._database.say("Correcting.")

    def _require_interlock(self) -> None:
        if self._interlock is not None and self._interlock.tripped:
            raise Refused("the interlock has tripped")

    async def _conduct(self, plan: MsgGenerator[Any]) -> None:
        run = self._run
        engine = self._engine
        step: Callable[[], object] = partial(engine, run.watching(plan))
        failure = ""
        while True:
            try:
                await asyncio.to_thread(step)
            except RunEngineInterrupted:
                pass
            except Exception as error:
                failure = describe_fault(error)
            if engine.state != "paused":
                break
            if not run.abort_reason:
                self._go_on.clear()
                self._rig.paused = True
                await self._refresh_all()
                await self._state.show("Paused")
                await self._database.say("Paused.")
                await self._go_on.wait()
            run.aborting = bool(run.abort_reason)
            step = partial(engine.abort, run.abort_reason) if run.aborting else engine.resume
        await self._finish(failure)

    async def _finish(self, failure: str) -> None:
        run = self._run
        verdict = run.result.get("verdict", "unfinished")
        message = run.result.get("message", "").replace("\n", " ")
        alarm: Alarm = {"corrected": FINE, "no gain": WARNING}.get(verdict, FAULT)
        if failure:
            message = f"Failed: {failure}"
            alarm = FAULT
        elif verdict == "unfinished":
            message = f"The run was {run.abort_reason or 'aborted'}."
        if run.result:
            self.note_shown(run.result["shown"])
        self._rig.release()
        await self._refresh_all()
        if alarm != FAULT:
            await self._progress.show(100.0)
        await self._show_outcome({**run.result, "verdict": verdict}, alarm)
        await self._database.say(message, alarm)
        await self._run_count.show(int(self._run_count.value) + 1)
        # Last, so that a client which waits for it finds all else in place.
        await self._state.show("Failed" if alarm == FAULT else "Done", alarm)

    async def _show_outcome(self, outcome: Mapping[str, Any], alarm: Alarm) -> None:
        for name, pv in self._figures.items():
            figure = outcome.get(name, math.nan)
            await pv.show(figure, UNDEFINED if math.isnan(figure) else alarm)
        for name, pv in self._words.items():
            await pv.show(str(outcome.get(name, "")), alarm)

    def _on_message(self, message: Msg) -> None:
        if message.command == "wait_for":  # For an interlock that tripped as the run began.
            self._run.under_way = True


class _Run:
    """What passes between the IOC's thread and the RunEngine's during one run."""

    name = "operator"
    parent = None

    def __init__(self) -> None:
        self.uid = ""
        self.progress = 0.0
        self._start: Mapping[str, Any] = {}
        self.signals: list[float] = []
        self.result: Mapping[str, Any] = {}
        self.under_way = self.suspended = self.aborting = False
        self.abort_reason = ""
        self._streams: dict[str, str] = {}

    def watching(self, plan: MsgGenerator[Any]) -> MsgGenerator[Any]:
        yield from announce(self)
        return (yield from plan)

    def pause(self) -> None:
        self.suspended = True

    def resume(self) -> None:
        self.suspended = False

    def on_document(self, name: str, document: Mapping[str, Any]) -> None:
        if name == "start":
            self.uid = document["uid"]
            self._start = document
            self.under_way = True
        elif name == "descriptor":
            self._streams[document["uid"]] = document["name"]
        elif name in ("event", "event_page"):
            stream = self._streams[document["descriptor"]]
            data = document["data"]
            if stream == "primary":
                self.signals += [data["signal"]] if name == "event" else list(data["signal"])
                dose = np.ravel(data["dose"])[-1]
                self.progress = share_done(self._start, len(self.signals), dose)
            elif stream == "correction":
                self.result = data if name == "event" else {k: v[-1] for k, v in data.items()}
                self.under_way = False


def _pv_name(argument: str) -> str:
    return argument.title().replace("_", "")


async def _accept(_: Any) -> None:
    pass


async def _check_setting(name: str, kind: type, value: Any) -> Any:
    # Only a start asks whether the settings suit each other, so they can be written in any order.
    return kind(getattr(Settings(**{"num_modes": MAX_MODES, name: kind(value)}), name))


async def _check_count(name: str, value: Any) -> Any:
    return int(value) and await _check_setting(name, int, value)


async def _check_cap(name: str, value: Any) -> None:
    real_number(name, float(value), at_least=0)
