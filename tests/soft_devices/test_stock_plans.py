"""Bluesky's own stubs and wrappers on the soft devices."""

import bluesky.plan_stubs as bps
import pytest
from bench import Bench
from bluesky.plans import scan
from bluesky.preprocessors import monitor_during_wrapper, reset_positions_wrapper
from bluesky.utils import RunEngineInterrupted

from devices import SoftLaserPower, SoftPMT


@pytest.mark.parametrize("name", ["dwell", "saturation", "timeout", "dark_level"])
def test_one_set_can_follow_another(RE, name):
    signal = getattr(SoftPMT(lambda: 1), name)

    def plan():
        for _ in range(50):
            yield from bps.abs_set(signal, 0.001)
            yield from bps.abs_set(signal, 0.002, wait=True)

    RE(plan())
    assert signal.get() == 0.002


@pytest.mark.parametrize(
    ("power", "is_open", "back"), [(20, True, 20), (None, True, 1), (20, False, 1)]
)
@pytest.mark.parametrize("readback", [False, True])
def test_a_laser_is_reset_to_its_light_or_else_to_its_lowest(RE, power, is_open, back, readback):
    written = [0.0]
    read_power = (lambda: 0.99 * written[-1]) if readback else None
    laser = SoftLaserPower(written.append, limits=(1, 50), read_power=read_power)
    if power:
        laser.set(power).wait()
    laser.shutter.put(is_open)
    RE(reset_positions_wrapper(scan([], laser, 30, 40, 2)))
    assert written[-3:] == [30, 40, back]


def rows_of(documents, stream):
    uids = {doc["uid"] for name, doc in documents if name == "descriptor" and doc["name"] == stream}
    return [doc["data"] for name, doc in documents if name == "event" and doc["descriptor"] in uids]


@pytest.mark.parametrize("open_driver", [None, list])
def test_a_laser_with_a_readback_is_monitored(RE, documents, open_driver):
    written = [5.0]
    laser = SoftLaserPower(
        written.append, limits=(0, 50), read_power=lambda: written[-1], open_driver=open_driver
    )
    RE(monitor_during_wrapper(scan([], laser, 10, 30, 3), [laser]))
    assert [row["laser"] for row in rows_of(documents, "laser_monitor")] == [5, 10, 20, 30]


def test_every_device_is_monitored_during_a_correction_and_across_a_pause(RE, documents):
    bench = Bench()
    bench.laser.shutter.put(0)
    bench.hooks["pmt"] = lambda call: RE.request_pause() if call == 15 else None
    devices = [bench.laser, bench.pmt, bench.photodiode, bench.slm]
    with pytest.raises(RunEngineInterrupted):
        RE(monitor_during_wrapper(bench.plan(), devices))
    assert RE.resume().plan_result.enhancement > 2
    shutter = [row["laser_shutter"] for row in rows_of(documents, "laser_monitor")]
    assert (shutter[0], max(shutter), shutter[-1]) == (0, 1, 0)
    for name in ("pmt", "photodiode", "slm"):
        assert len(rows_of(documents, f"{name}_monitor")) > 0.9 * bench.calls[name]


@pytest.mark.parametrize("acquisition", ["stepwise", "auto"])
def test_a_correction_is_undone_by_a_reset(RE, acquisition):
    bench = Bench()
    RE(bench.plan(num_iterations=1))
    frame, power, reads = bench.slm.frame.copy(), bench.power, []
    RE.subscribe(lambda *_: reads.append(bench.calls["pmt"]), "stop")
    RE(reset_positions_wrapper(bench.plan(acquisition=acquisition)))
    assert (bench.slm.frame == frame).all()
    assert (bench.power, bench.is_open, [bench.calls["pmt"]]) == (power, True, reads)
