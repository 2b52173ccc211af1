"""`base=` in the plans, against the simulator's truth."""

import numpy as np
import pytest
from bench import Bench
from bluesky.utils import FailedStatus

from cdash_cli.exporting import export_run
from cdash_plans import Wavefront, Zernike, cdash, dash, replay, resume_correction
from cdash_plans.storage.record import RunRecord
from sim_devices import SimulatedMicroscope
from sim_devices.optics import ScreenSystem, smooth_screen

SMALL = {"shape": (200, 240), "pattern_size": 160, "grating_period": 6}
SYSTEM = {4: 1.0, 7: -0.9, 11: 0.5}


@pytest.mark.parametrize("plan", [cdash, dash])
@pytest.mark.parametrize("base", [SYSTEM, Zernike(SYSTEM).phase(50)], ids=["zernike", "map"])
def test_a_base_takes_out_what_few_modes_cannot(RE, plan, base):
    def strehl(system, base):
        sample = smooth_screen(64, 1.2, 0.15, np.random.default_rng(0))
        rig = SimulatedMicroscope(system=ScreenSystem(sample - Zernike(system).phase(64)), **SMALL)
        options = {"strategy": "plain", "num_modes": 21, "base": base}
        RE(plan(rig.pmt, rig.slm, photodiode=rig.photodiode, **options))
        return rig.truth.get().strehl

    sample_alone = strehl({}, None)
    assert strehl(SYSTEM, base) == pytest.approx(sample_alone, rel=0.1)
    assert strehl(SYSTEM, None) < 0.8 * sample_alone


def test_a_base_is_stored_resumed_and_exported(RE, documents, tmp_path):
    base = RE(Bench().plan(num_modes=5)).plan_result
    whole = RE(Bench().plan(base=base.to_dict())).plan_result
    broken, mended = Bench(), Bench()
    broken.hooks["pmt"] = lambda _: 1 / 0 if len(RunRecord(documents).rows("primary")) > 5 else None
    documents.clear()
    with pytest.raises(FailedStatus):
        RE(broken.plan(base=base))
    failed = [*documents]
    documents.clear()
    RE(resume_correction(mended.pmt, mended.slm, failed, photodiode=mended.photodiode))
    list(export_run(RunRecord(documents), tmp_path))
    product = Wavefront(whole.frequencies, whole.weights).field(32) * base.field(32)
    product /= np.sqrt(np.mean(np.abs(product) ** 2))
    for field in (whole.field(32), replay(documents).field(32), np.load(tmp_path / "field.npy")):
        np.testing.assert_allclose(field, product, atol=1e-4)


@pytest.mark.parametrize(
    "base", [{2: 8.0}, {11: 400.0}, np.random.default_rng(0).uniform(0, 6, (32, 32))]
)
def test_a_base_that_cannot_pass_the_iris_moves_nothing(RE, documents, base):
    bench = Bench()
    with pytest.raises(ValueError, match="base does not pass the iris"):
        RE(bench.plan(base=base))
    assert (bench.frames, documents) == ([], [])
