import numpy as np
import pytest
from bench import Bench
from ophyd import Signal

from cdash_plans import Wavefront, cdash, replay, track_correction
from cdash_plans.diagnosis import limits
from cdash_plans.storage.record import RunRecord
from sim_devices import Sample


@pytest.mark.parametrize("strategy", ["auto", "plain"])
def test_tracking_holds_the_signal_that_a_single_correction_loses(scope, strategy):
    tracked, left = (scope(sample=Sample("bead", persistence=20_000)) for _ in range(2))
    start, _ = (rig(cdash, max_dose=500) for rig in (tracked, left))
    fresh = left.signal_at_unit_power
    latest = tracked(
        track_correction, start.to_dict(), interval=0, max_dose=2500, strategy=strategy
    )
    left.wait(sum(len(tracked.record.rows(name)) for name in ("reference", "phase_steps")))
    assert tracked.signal_at_unit_power > max(0.5 * fresh, 1.5 * left.signal_at_unit_power)
    assert tracked.record.column("checks", "dose")[-1] <= 2500
    assert np.allclose(replay(tracked.record).weights, latest.weights)


def test_a_direct_run_that_looks_ahead_tracks_as_single_reads_do(RE, documents):
    def track(**options):
        bench, start = Bench(), {"start": Wavefront.uniform(), "num_modes": 9, "num_checks": 4}
        start["strategy"] = "plain"
        devices = bench.pmt, bench.slm
        documents.clear()
        return RE(track_correction(*devices, **start, interval=0, **options)).plan_result.weights

    expected = track(acquisition="stepwise", lookahead=2)
    assert not np.allclose(expected, track(acquisition="stepwise"))
    np.testing.assert_array_equal(track(acquisition="direct", lookahead=2), expected)
    np.testing.assert_array_equal(replay(documents).weights, expected)


def test_a_still_sample_is_only_watched_and_lies_dark_in_between(scope, RE):
    rig = scope()
    start = rig(cdash, max_dose=300)
    lit_while_waiting = []

    def note(message):
        if message.command == "sleep" and message.args[0] > 0.005:
            lit_while_waiting.append(rig.truth.get().pupil_power > 0)

    RE.msg_hook = note
    rig(track_correction, start, num_checks=8, interval=0.02)
    assert rig.record.column("checks", "refreshed").tolist() == [0] * 8
    assert set(lit_while_waiting) == {False}
    truth = rig.signal_at_unit_power * rig.record.rows("reference")[0]["photodiode"] ** 2
    assert rig.record.column("checks", "signal")[-1] == pytest.approx(truth, rel=0.02)
    assert rig.truth.get().pupil_power > 0


def test_every_read_of_tracking_is_stored(RE, documents):
    bench = Bench()
    RE(track_correction(bench.pmt, bench.slm, Wavefront.uniform(), num_checks=12, interval=0))
    streams = "offset_reads", "reference", "phase_steps", "controls", "rejected"
    record = RunRecord(documents)
    assert sum(len(record.rows(stream)) for stream in streams) == bench.calls["pmt"]


def test_duration_cuts_a_long_interval_short(scope):
    rig = scope()
    start = rig(cdash, max_dose=300)
    asked = []
    rig.engine.msg_hook = lambda message: message.command == "sleep" and asked.append(*message.args)
    rig(track_correction, start, duration=4, interval=100)
    assert 0 < max(asked) < 4 <= rig.record.column("checks", "seconds")[-1]


def test_a_laser_whose_shutter_is_none_lights_again(scope):
    rig = scope()
    start = rig(cdash, strategy="plain", num_modes=5, num_iterations=2)

    class Attenuator(Signal):
        shutter = None

        def put(self, value, **kwargs):
            rig.laser.set(value).wait()
            super().put(value, **kwargs)

    laser = Attenuator(name="attenuator", value=20.0)
    rig(track_correction, start, laser=laser, num_checks=5, interval=0.01)
    assert not rig.record.rows("rejected")
    assert rig.laser.position == 20


@pytest.mark.parametrize("option", ["duration", "num_checks", "interval", "tolerance"])
def test_bad_arguments_are_named(scope, option):
    start = {"frequencies": [[0, 0], [0, 1]], "weights_real": [1, 0], "weights_imag": [0, 0]}
    with pytest.raises(ValueError, match=option):
        scope()(track_correction, {**start, "phase_only": False}, **{option: -1})


@pytest.mark.parametrize(
    ("limit", "cap"), [({"max_dose": 150}, "max_dose"), ({"num_checks": 2}, "")]
)
def test_it_says_when_the_dose_ended_it(scope, limit, cap):
    rig = scope()
    outcome = rig(track_correction, Wavefront.uniform(), num_modes=20, **limit).outcome
    assert (outcome.ended_early, "max_dose" in outcome.message) == (cap, bool(cap))
    assert ("max_dose ended the run. Raise it to go on." in limits(rig.record)) == bool(cap)
