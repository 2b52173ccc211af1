import gc
import threading
import time

import bluesky.plan_stubs as bps
import numpy as np
import pytest
from bluesky.plans import count, scan
from ophyd.utils import LimitError

from cdash_plans.algorithm import Optimiser, Settings, Wavefront, mode_frequencies
from devices import DeviceError, DeviceTimeout, SoftLaserPower, SoftPhotodiode, SoftPMT, SoftSLM
from devices.hologram import Encoder

UNIFORM = Wavefront.uniform()


def small_slm(write, **options):
    return SoftSLM(write, shape=(60, 80), name="slm", **options)


def test_making_devices_moves_nothing():
    calls = []
    small_slm(calls.append)
    SoftPMT(lambda: calls.append("pmt"))
    SoftLaserPower(calls.append, limits=(0, 50), write_shutter=calls.append)
    assert calls == []


@pytest.mark.parametrize("keep", [lambda frame: frame, lambda frame: frame[:], np.copy])
@pytest.mark.parametrize("settle_time", [0, 0.001])
def test_a_frame_that_a_driver_keeps_never_changes(keep, settle_time):
    kept = []
    slm = small_slm(lambda frame: kept.append(keep(frame)), settle_time=settle_time)
    steps = Optimiser(Settings(num_modes=5, num_steps=8), 1).ask().steps
    order = [*steps, steps[0], steps[3], UNIFORM]
    for target in order:
        slm.set(target).wait()
    np.testing.assert_array_equal(kept, [Encoder(slm.encoding).frame(each) for each in order])
    assert slm.frame_count.get() == len(order)


def test_set_and_trigger_finish_only_after_settling_and_dwell():
    moments = []
    slm = small_slm(lambda _: moments.append(time.perf_counter()), settle_time=0.05)
    pmt = SoftPMT(lambda: moments.append(time.perf_counter()) or 1, dwell=0.05)
    slm.set(UNIFORM).wait()
    triggered = time.perf_counter()
    pmt.trigger().wait()
    assert moments[1] - moments[0] >= 0.05
    assert time.perf_counter() - triggered >= 0.05


def test_configuration_is_a_signal_and_is_frozen_in_a_run(RE):
    slm = small_slm(lambda _: None)
    RE(bps.mv(slm.power_fraction, 0.5))
    slm.stage()
    assert abs(np.exp(2j * np.pi / 256 * slm.frame[:, 10:70]).mean()) ** 2 == pytest.approx(
        0.5, 0.02
    )
    with pytest.raises(RuntimeError, match="in a run"):
        slm.power_fraction.put(0.3)
    slm.unstage()
    with pytest.raises(ValueError, match="power_fraction"):
        slm.power_fraction.put(3)
    assert slm.read_configuration()["slm_power_fraction"]["value"] == 0.5
    assert slm.describe_configuration()["slm_settle_time"]["units"] == "s"


def test_the_slm_refuses_what_it_cannot_show():
    frames = []
    slm = small_slm(frames.append)
    with pytest.raises(TypeError, match="slm: an SLM shows"):
        slm.set(np.zeros((60, 80)))
    with pytest.raises(ValueError, match="do not pass the iris"):
        slm.set(Wavefront(mode_frequencies(150), np.ones(150)))
    assert frames == []


def test_devices_work_in_blueskys_own_plans(RE, documents):
    powers = []
    laser = SoftLaserPower(powers.append, limits=(0, 50))
    pmt = SoftPMT(lambda: int(powers[-1] ** 2), dark_level=3)
    RE(scan([pmt, SoftPhotodiode(lambda: powers[-1])], laser, 1, 3, 3))
    RE(count([small_slm(lambda _: None)]))
    descriptor = documents[1][1]
    rows = [document["data"] for name, document in documents if name == "event"]
    assert [(r["laser"], r["pmt"], r["photodiode"]) for r in rows[:3]] == [
        (p, p * p, p) for p in (1, 2, 3)
    ]
    assert descriptor["hints"]["pmt"] == {"fields": ["pmt"]}
    assert descriptor["data_keys"]["pmt"]["units"] == "counts"
    assert descriptor["configuration"]["pmt"]["data"]["pmt_dark_level"] == 3
    assert rows[3] == {"slm_frame_count": 1}


def test_counting_reads_once_and_analog_averages():
    for mode, is_averaged in (("counting", False), ("analog", True)):
        samples = []
        pmt = SoftPMT(lambda s=samples: s.append(len(s)) or s[-1], mode=mode, dwell=0.2)
        pmt.trigger().wait()
        assert (len(samples) > 1) == is_averaged
        assert pmt.value.get() == pytest.approx(np.mean(samples))


@pytest.mark.parametrize("rail", [5.0, -5.0])
def test_one_clipped_sample_is_not_averaged_away(rail):
    samples = iter([rail])
    pmt = SoftPMT(lambda: next(samples, 0.1), mode="analog", dwell=0.05, saturation=5)
    pmt.trigger().wait()
    assert (pmt.value.get(), pmt.in_range) == (rail, False)


def test_a_function_that_takes_the_dwell_gets_it():
    pmt = SoftPMT(lambda dwell: 1000 * dwell, dwell=30)
    pmt.trigger().wait(10)
    assert pmt.value.get() == 30_000


@pytest.mark.parametrize("power", [-1, 50.1, np.nan, np.inf, "20", None])
def test_the_laser_refuses_what_is_outside_its_limits(power):
    written = []
    laser = SoftLaserPower(written.append, limits=(0, 50))
    for move in (laser.set, laser.setpoint.set, laser.setpoint.put):
        with pytest.raises((LimitError, ValueError), match="laser"):
            move(power)
    assert written == []


def test_without_a_shutter_the_lower_limit_stands_in():
    written = []
    laser = SoftLaserPower(written.append, limits=(1, 50))
    laser.pause()  # The power is unknown, and could not be brought back.
    laser.set(20).wait()
    laser.pause()
    laser.pause()
    laser.resume()
    laser.shutter.put(0)
    laser.setpoint.put(30)
    laser.resume()
    assert laser.position == 1
    laser.set(10).wait()
    assert written == [20, 1, 20, 1, 1, 10]


def test_a_readback_tells_the_power_that_was_never_set():
    laser = SoftLaserPower(print, limits=(0, 50), read_power=lambda: 12.5)
    assert laser.position == laser.setpoint.get() == 12.5


def test_an_error_names_the_device_and_keeps_its_cause():
    with pytest.raises(DeviceError, match="green_pmt failed: ZeroDivisionError") as caught:
        SoftPMT(lambda: 1 / 0, name="green_pmt").trigger().wait()
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_a_write_that_lands_after_its_timeout_cannot_turn_the_light_back_on():
    release, repeated, written = threading.Event(), threading.Event(), []

    def write(power):
        if power == 40:
            release.wait()
        written.append(power)
        if len(written) == 3:
            repeated.set()

    laser = SoftLaserPower(write, limits=(0, 50), timeout=0.2)
    with pytest.raises(DeviceTimeout, match="laser did not answer"):
        laser.set(40).wait()
    laser.timeout.put(5)
    laser.shutter.put(0)
    release.set()
    assert repeated.wait(10)
    assert written == [0, 40, 0]


def test_threads_end_with_their_device():
    pmt = SoftPMT(lambda: 1, name="short_lived")
    pmt.trigger().wait()
    threads = [thread for thread in threading.enumerate() if thread.name == "short_lived"]
    assert threads
    del pmt
    for _ in range(50):
        gc.collect()
        for thread in threads:
            thread.join(0.1)
        if not any(thread.is_alive() for thread in threads):
            return
    pytest.fail("a driver thread outlived its device")


def test_the_slm_records_its_optics():
    def optics(**given):
        slm = SoftSLM(lambda frame: None, (40, 48), name="slm", **given)
        names = ("wavelength", "numerical_aperture", "refractive_index")
        return [slm.read_configuration()[f"slm_{name}"]["value"] for name in names]

    assert optics() == [0, 0, 1.33]
    assert optics(wavelength=0.92, numerical_aperture=1.4, refractive_index=1.5) == [0.92, 1.4, 1.5]
    for wrong in ({"wavelength": 920}, {"numerical_aperture": 1.4}, {"refractive_index": 0}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            optics(**wrong)
