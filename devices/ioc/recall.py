"""The PVs that put a stored run's correction back on the SLM."""

import asyncio
from collections.abc import Callable
from typing import Any

from bluesky import RunEngine
from bluesky.utils import DuringTask

from cdash_plans import Store, apply_correction
from cdash_plans.checks import real_number
from cdash_plans.correction.places import is_stack, nearest_correction
from cdash_plans.storage.record import RunRecord

from .pvs import Database, Refused
from .rig import ServedRig

_HOLDER = "recall"


class RecallPvs:
    """`note_shown` is told the word for what the SLM then shows."""

    def __init__(
        self, database: Database, rig: ServedRig, store: Store, note_shown: Callable[[str], None]
    ) -> None:
        self._database = database
        self._rig = rig
        self._store = store
        self._note_shown = note_shown
        # Without the interlock's suspender, since no light is turned on.
        self._engine = RunEngine({}, context_managers=[], during_task=DuringTask())
        self._run = database.word("RecallRun", _accept)
        self._place = [database.number(f"Recall{axis}", 0.0, _check_place) for axis in "ZYX"]
        self._efficient = database.choice("RecallEfficient", ("No", "Yes"), _accept)
        database.command("Recall", self._recall)

    async def _recall(self) -> None:
        key = str(self._run.value).strip() or "last"
        place = [float(pv.value) for pv in self._place]
        power = self._rig.laser and self._rig.laser.setpoint.get()
        self._rig.claim(_HOLDER, "a recall")
        try:
            uid = await asyncio.to_thread(self._show, key, place)
        except LookupError as error:
            raise Refused(str(error)) from None
        finally:
            self._rig.release()
        wavefront = self._rig.slm.wavefront
        self._note_shown("correction" if wavefront.reach or wavefront.base else "uncorrected")
        words = f"The SLM shows what run {uid[:8]} kept."
        if power and (lowered := self._rig.laser.setpoint.get()) < power:
            words += f" The laser went from {power:.3g} to {lowered:.3g} to match."
        await self._database.say(words)

    def _show(self, key: str, place: list[float]) -> str:
        record = RunRecord(self._store.find(key))
        correction = nearest_correction(record, place if is_stack(record) else place[1:])
        options = {"efficient": self._efficient.value == "Yes", "laser": self._rig.laser}
        self._engine(apply_correction(self._rig.slm, correction, **options))
        return record.uid


async def _accept(_: Any) -> None:
    pass


async def _check_place(value: Any) -> None:
    real_number("the place", float(value))
