"""One suite for every implementation of the acquisition contract."""

import asyncio
import time

import bluesky.preprocessors as bpp
import numpy as np
import pytest
from bench import Bench
from gated_bench import GatedBench
from interrupting import run_interrupted

from cdash_plans import Wavefront, Zernike, cdash, load_correction, replay
from cdash_plans.storage.record import RunRecord
from devices.epics import connect
from devices.hologram import Encoder
from devices.ioc.run_order import RunOrder
from devices.triggered import TriggeredSLM

SMALL = {"strategy": "plain", "num_modes": 9, "num_iterations": 2}


@pytest.fixture(
    params=[
        "soft auto",
        "soft stepwise",
        "gated auto",
        "served auto",
        "served stepwise",
    ]
)
def rig(request):
    """The devices and the acquisition, as arguments of a plan."""
    kind, acquisition = request.param.split()
    if kind == "served":
        devices = connect(request.getfixturevalue("ioc").prefix)
    else:
        bench = GatedBench() if kind == "gated" else Bench()
        devices = {role: getattr(bench, role) for role in ("pmt", "slm", "photodiode", "laser")}
    return {**devices, "acquisition": acquisition}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"strategy": "auto", "num_modes": 13, "num_iterations": None},
        {"lookahead": 3},
        {"base": [Zernike({4: 0.3}), Wavefront(np.array([[0, 0], [1, 0]]), [1, 0.3j])]},
    ],
    ids=["plain", "default", "lookahead", "base"],
)
def test_all_give_the_same_weights_and_frame(RE, documents, rig, options):
    if {"lookahead", "strategy"} & options.keys() and isinstance(rig["slm"], TriggeredSLM):
        # Frames under way meet another power, which changes the rounding.
        options = {**options, "laser": None}
        del rig["laser"]
    bench = Bench()
    expected = RE(bench.plan(**options, acquisition="stepwise")).plan_result
    documents.clear()
    found = RE(cdash(**rig, **SMALL | options)).plan_result
    np.testing.assert_array_equal(found.weights, expected.weights)
    np.testing.assert_array_equal(replay(documents).weights, expected.weights)
    np.testing.assert_array_equal(rig["slm"].frame, bench.frames[-1])
    stored = Encoder(bench.slm.encoding).frame(load_correction(documents))
    np.testing.assert_array_equal(stored, bench.frames[-1])


def test_each_read_keeps_the_time_at_which_it_was_taken(RE, documents, rig):
    rig["pmt"].dwell.put(0.012)
    began = time.time()
    RE(cdash(**rig, strategy="plain", num_modes=3, num_iterations=1))
    record = RunRecord(documents)
    for stream in ("phase_steps", "reference"):
        times = record.timestamps(stream, "pmt")
        assert len(times) >= 6
        assert began < times[0] < times[-1] < time.time()
        assert np.diff(times).min() >= 0.012


def test_pauses_change_nothing(RE, rig, weights_in_process):
    expected, total, seed = weights_in_process(), 0, 0
    while total < 15:
        found, count = run_interrupted(RE, cdash(**rig, **SMALL), seed, gap=0.06)
        np.testing.assert_array_equal(found.weights, expected)
        total, seed = total + count, seed + 1


def test_a_late_request_of_an_old_run_cannot_land_in_the_next():
    order, log = RunOrder(), []

    async def request(client, run, what, seconds=0):
        async with order.turn(client, run, what):
            await asyncio.sleep(seconds)
            log.append(what)

    async def waking_ioc():
        return await asyncio.gather(
            request("a", 1, "close the shutter", 0.05),
            request("b", 1, "someone else's"),
            request("a", 2, "open the shutter"),
            request("a", 1, "unstage"),
            return_exceptions=True,
        )

    *_, refusal = asyncio.run(waking_ioc())
    assert log == ["someone else's", "close the shutter", "open the shutter"]
    assert "has ended" in str(refusal)


def test_a_channels_requests_keep_their_order_and_hold_up_no_other_channel():
    order, log = RunOrder(), []

    async def request(channel, what, seconds=0):
        async with order.turn("a", 1, channel):
            await asyncio.sleep(seconds)
            log.append(what)

    async def waking_ioc():
        await asyncio.gather(
            request("laser", "raise", 0.05), request("laser", "lower"), request("shutter", "close")
        )

    asyncio.run(waking_ioc())
    assert log == ["close", "raise", "lower"]


def test_the_mask_follows_an_operators_run(ioc, until):
    ioc.put("SLM:Uniform", 1)
    ioc.put("PMT:Dwell", 0.03)
    ioc.put("NumIterations", 1000)
    ioc.put("Start", 1)
    masks = set()
    until(lambda: masks.add(ioc.get("Mask").tobytes()) or len(masks) > 3)
    assert ioc.text("State") == "Running"


def test_stock_wrappers_work_around_a_run(RE, documents, rig):
    RE(cdash(**rig, strategy="plain", num_modes=5, num_iterations=1))
    frame, power = np.array(rig["slm"].frame), rig["laser"].position
    documents.clear()
    plan = bpp.monitor_during_wrapper(cdash(**rig, **SMALL), [rig["laser"]])
    RE(bpp.reset_positions_wrapper(bpp.stage_wrapper(plan, [rig["pmt"], rig["slm"]])))
    np.testing.assert_array_equal(rig["slm"].frame, frame)
    assert rig["laser"].position == power
    assert set(RunRecord(documents).column("laser_monitor", "laser_shutter")) == {0, 1}
