"""How a run's rows reach the callbacks, and that a run leaves the RunEngine as it found it."""

import gc
import threading

import bluesky.plan_stubs as bps
import pytest
from bench import OFFSET_READS, Bench
from bluesky.preprocessors import run_wrapper
from bluesky.utils import RunEngineInterrupted

from cdash_plans.acquisition.rig import connect_rig
from cdash_plans.algorithm import Optimiser
from cdash_plans.storage.record import RunRecord


def kinds_by_stream(documents):
    streams = {doc["uid"]: doc["name"] for name, doc in documents if name == "descriptor"}
    return [(streams[doc["descriptor"]], name, doc) for name, doc in documents if "event" in name]


def test_reads_are_pages_and_each_primary_row_is_an_event_that_follows_its_reads(RE, documents):
    RE(Bench().plan())
    last_read = measurements = 0
    for stream, kind, document in kinds_by_stream(documents):
        if stream in ("phase_steps", "reference", "offset_reads"):
            assert kind == "event_page"
        if stream == "phase_steps":
            last_read = document["data"]["measurement"][-1]
        elif stream == "primary":
            measurements += 1
            assert kind == "event"
            assert document["seq_num"] == measurements <= last_read
    assert measurements > 5


@pytest.mark.parametrize("acquisition", ["auto", "stepwise"])
@pytest.mark.parametrize("way", ["deferred", "at once", "suspension"])
def test_no_row_waits_through_a_pause(RE, documents, monkeypatch, acquisition, way):
    monkeypatch.setattr("cdash_plans.acquisition.outbox.PAGE_PERIOD", 600)
    bench = Bench()
    told = []
    in_the_pause = []

    def tell(*arguments, tell=Optimiser.tell):
        told.append(True)
        return tell(*arguments)

    async def look():
        record = RunRecord(documents)
        in_the_pause.append((len(told), record.rows("primary"), record.rows("phase_steps")))

    def interrupt(call):
        if call == OFFSET_READS + 40 and way == "suspension":
            RE.request_suspend(look)
        elif call == OFFSET_READS + 40:
            RE.request_pause(defer=way == "deferred")

    monkeypatch.setattr(Optimiser, "tell", tell)
    bench.hooks["pmt"] = interrupt
    try:
        RE(bench.plan(strategy="plain", acquisition=acquisition))
    except RunEngineInterrupted:
        next(look().__await__(), None)
        RE.resume()
    ((measured, primary, reads),) = in_the_pause
    assert len(reads) == 3 * len(primary) == 3 * measured > 15
    record = RunRecord(documents)
    assert record.column("primary", "measurement").tolist() == list(range(1, 18))
    assert record.stop["num_events"]["phase_steps"] == len(record.rows("phase_steps")) == 51


def test_the_sample_is_dark_before_a_pauses_rows_go_to_slow_callbacks(RE, monkeypatch):
    monkeypatch.setattr("cdash_plans.acquisition.outbox.PAGE_PERIOD", 600)
    bench = Bench()
    lights = []
    RE.subscribe(lambda *_: RE.state == "pausing" and lights.append(bench.light), "event")
    bench.hooks["pmt"] = lambda call: RE.request_pause() if call == OFFSET_READS + 40 else None
    with pytest.raises(RunEngineInterrupted):
        RE(bench.plan())
    assert set(lights) == {0}


def test_no_row_waits_through_a_sleep(RE, documents):
    bench = Bench()

    def plan():
        rig = yield from connect_rig(bench.pmt, bench.slm)

        def read_and_rest():
            stream = rig.read_stream("reads", rig.columns())
            yield from stream.emit((yield from rig.read(rig.resting)))
            yield from bps.sleep(0.06)
            assert len(RunRecord(documents).rows("reads")) == 1

        yield from rig.lit(read_and_rest())

    RE(run_wrapper(plan()))


def test_the_plan_stays_on_the_engines_thread_and_leaves_the_collector_alone(RE, monkeypatch):
    seen = set()

    def tell(*arguments, tell=Optimiser.tell):
        seen.add((threading.current_thread().name, gc.get_threshold(), gc.isenabled()))
        return tell(*arguments)

    monkeypatch.setattr(Optimiser, "tell", tell)
    RE(Bench().plan(lookahead=2))
    assert seen == {("bluesky-run-engine", gc.get_threshold(), True)}
