"""Stacks, on a bench whose aberration grows and changes with the depth."""

import h5py
import numpy as np
import pytest
import tifffile
from bench import Bench, phase_screen
from bluesky.utils import FailedStatus, RunEngineInterrupted
from interrupting import pause_when, run_interrupted
from ophyd import SoftPositioner
from ophyd.utils import LimitError

from cdash_plans import (
    Zernike,
    correct_stack,
    load_correction,
    load_image,
    resume_correction,
    write_hdf5,
)
from cdash_plans.diagnosis import limits
from cdash_plans.storage.record import RunRecord
from cdash_plans.views import plot

PLANES = [0, 10, 20, 30, 40, 50, 60, 70, 80]


class Axis(SoftPositioner):
    def __init__(self, name, limits=(-100, 100)):
        super().__init__(name=name, egu="um", limits=limits, init_pos=0.0)

    def describe(self):
        return {self.name: {"source": "", "dtype": "number", "shape": [], "units": "um"}}

    def read(self):
        return {self.name: {"value": self.position, "timestamp": 0}}


class Tissue(Bench):
    """A thread of dye at y = 1, x = -1, with a hundredth as much around it."""

    def __init__(self, dye=lambda z: 1, **options):
        self.y, self.x, self.z = Axis("scan_y"), Axis("scan_x"), Axis("focus")
        self.dye = dye
        self.layers = phase_screen(1, 1.2), phase_screen(2, 1.2)
        super().__init__(**options)

    def signal(self):
        place, z = (self.y.position, self.x.position), self.z.position
        self.screen = np.exp(1j * (self.layers[0] + z / 80 * self.layers[1]))
        return super().signal() * self.dye(z) * (1 if place == (1, -1) else 0.01)

    def stack(self, **options):
        def plan(pmt, slm, **rest):
            return correct_stack(pmt, slm, self.y, self.x, self.z, **rest)

        field = {"planes": PLANES, "size": 3, "pixel_size": 1, "num_modes": 21}
        return self.plan(plan, **field | options)

    def truth(self, wavefront, z):
        """The thread's signal at depth `z`, scaled to the power of the uncorrected beam."""
        bench = Bench()
        bench.screen = np.exp(1j * (self.layers[0] + z / 80 * self.layers[1]))
        bench.slm.set(wavefront).wait()
        return bench.signal() / bench.transmission**2


def test_each_plane_is_imaged_with_the_nearest_correction(RE, documents, tmp_path):
    tissue = Tissue()
    stack = RE(tissue.stack(size=7, compare=True, tiff=tmp_path / "stack.tif")).plan_result
    record = RunRecord(documents)
    depths = [(r["z"], r["y"], r["x"], r["started_from"]) for r in record.rows("depths")]
    assert depths == [(10, 1, -1, ""), (40, 1, -1, "depth_0_"), (70, 1, -1, "depth_1_")]
    masks = [load_correction(record, stream_prefix=f"depth_{n}_") for n in range(3)]
    truth = np.array([tissue.truth(masks[n // 3], z) for n, z in enumerate(PLANES)])
    thread = stack.corrected[:, 4, 2]
    np.testing.assert_allclose(thread / thread[0], truth / truth[0], rtol=0.01)
    assert (thread > 3 * stack.uncorrected[:, 4, 2]).all()
    assert truth[-1] > 2 * tissue.truth(masks[0], 80)
    assert [axis.position for axis in (tissue.y, tissue.x, tissue.z)] == [0, 0, 0]
    np.testing.assert_array_equal(tissue.slm.wavefront.weights, masks[0].weights)

    np.testing.assert_array_equal(load_image(record).corrected, stack.corrected)
    with tifffile.TiffFile(tmp_path / "stack.tif") as tiff:
        assert (tiff.series[0].axes, tiff.imagej_metadata["spacing"]) == ("ZCYX", 10)
        np.testing.assert_allclose(tiff.asarray()[:, 1], stack.corrected, rtol=1e-6)
    write_hdf5(documents, tmp_path / "stack.h5")
    with h5py.File(tmp_path / "stack.h5") as file:
        assert file["image/z"][:].tolist() == PLANES and "depth_2_correction" in file
    figure = plot(record)
    figure.savefig(tmp_path / "stack.png")
    scales = [image.get_clim() for axes in figure.axes for image in axes.images]
    assert scales == 2 * [(0, stack.corrected.max())]


def test_a_depth_without_light_serves_no_plane(RE, documents):
    tissue = Tissue(dye=lambda z: z != 10)
    RE(tissue.stack(guide=[1, -1], strategy="adaptive", base=Zernike({4: 0.1})))
    record = RunRecord(documents)
    assert record.column("depths", "verdict").tolist() == ["no light", "corrected", "corrected"]
    assert record.column("depths", "started_from").tolist() == ["", "", "depth_1_"]
    assert record.column("planes", "correction").tolist() == ["depth_1_"] * 6 + ["depth_2_"] * 3
    assert load_correction(record, stream_prefix="depth_2_").base


@pytest.mark.parametrize("dark", [10, 40])
def test_a_negative_pmt_with_an_offset_and_a_dark_depth(RE, dark):
    plain, inverted = (Tissue(dye=lambda z: z != dark) for _ in range(2))
    inverted.hooks["pmt"] = lambda _: 50 - inverted.signal()
    expected, stack = (RE(each.stack(num_modes=5)).plan_result for each in (plain, inverted))
    np.testing.assert_allclose(stack.corrected, expected.corrected, rtol=0.02, atol=0.02)


def test_a_rejected_correction_is_neither_imaged_with_nor_started_from(RE, documents):
    tissue, streams = Tissue(), {}
    true_layers, false_layers = tissue.layers, (phase_screen(3), phase_screen(4))

    def mislead(name, document):
        """The tissue is another one while the second depth's modes are measured."""
        if name == "descriptor":
            streams[document["uid"]] = document["name"]
        elif name == "event" and streams[document["descriptor"]] == "depth_1_primary":
            tissue.layers = false_layers if document["seq_num"] < 40 else true_layers

    RE(tissue.stack(guide=[1, -1], neighbour_iterations=2, acquisition="stepwise"), mislead)
    record = RunRecord(documents)
    assert record.column("depths", "shown").tolist() == ["correction", "start", "correction"]
    assert record.column("depths", "started_from").tolist() == ["", "depth_0_", "depth_0_"]
    first = load_correction(record, stream_prefix="depth_0_")
    truth = np.array([tissue.truth(first, z) for z in PLANES[:6]])
    thread = load_image(record).corrected[:6, 2, 0]
    np.testing.assert_allclose(thread / thread[0], truth / truth[0], rtol=0.01)


def test_pauses_leave_no_mark(RE):
    options = {"planes": [60, 30, 0], "correct_at": [0, 60], "num_modes": 5}
    expected = RE(Tissue().stack(**options)).plan_result
    stack, count = run_interrupted(
        RE, Tissue(pmt={"dwell": 0.002}).stack(**options), seed=1, gap=0.05
    )
    assert count > 3
    np.testing.assert_allclose(stack.corrected, expected.corrected)


def test_a_fault_darkens_the_sample_and_keeps_the_planes_so_far(RE, documents):
    tissue = Tissue(dye=lambda z: 1 / (z != 40))
    with pytest.raises(FailedStatus, match="pmt failed"):
        RE(tissue.stack(num_modes=5))
    assert not tissue.is_open
    taken = np.isfinite(load_image(documents).corrected).all(axis=(1, 2))
    assert taken.tolist() == [True] * 3 + [False] * 6


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"planes": [0, 1, 3]}, ValueError, "evenly spaced"),
        ({"planes": [0, 0]}, ValueError, "evenly spaced"),
        ({"planes": 5}, ValueError, "planes must be a list"),
        ({"planes": [0, 100, 200]}, LimitError, "200"),
        ({"planes": range(10**12)}, ValueError, "planes must be a list"),
        ({"planes": range(40), "size": 4, "pixel_size": 0.001}, ValueError, "voxels"),
        ({"correct_at": 10}, ValueError, "correct_at"),
        ({"correct_at": [500]}, LimitError, "500"),
        ({"guide": [0, 500]}, LimitError, "500"),
        ({"tiff": __file__}, FileExistsError, "exists already"),
        ({"tiff": "no/such/folder.tif"}, FileNotFoundError, "cannot be written"),
        ({"strategy": "best"}, ValueError, "strategy"),
    ],
)
def test_bad_arguments_move_nothing(RE, documents, options, error, words):
    tissue = Tissue()
    with pytest.raises(error, match=words):
        RE(tissue.stack(**options))
    assert (documents, tissue.calls["pmt"], tissue.z.position) == ([], 0, 0)


def test_a_stack_cannot_be_resumed(RE, documents):
    tissue = Tissue()
    RE(tissue.stack(guide=[1, -1], correct_at=2, num_modes=5, num_iterations=1))
    with pytest.raises(ValueError, match=r"cannot be resumed.*stream_prefix='depth_1_'"):
        RE(resume_correction(tissue.pmt, tissue.slm, list(documents)))


def test_each_depth_has_its_own_dose(RE, documents):
    RE(Tissue().stack(guide=[1, -1], correct_at=2, strategy="auto", max_dose=150))
    for prefix in ("depth_0_", "depth_1_"):
        assert 75 < RunRecord(documents).column(f"{prefix}primary", "dose")[-1] < 150
        assert "max_dose ended the run" in limits(documents, stream_prefix=prefix)[0]


@pytest.mark.parametrize(("stream", "row"), [("primary", 2), ("depth_0_correction", 1)])
def test_a_power_set_in_a_pause_holds_for_the_rest_of_the_stack(RE, documents, stream, row):
    options = {"guide": [1, -1], "correct_at": 2, "num_modes": 5, "photodiode": None}
    expected, tissue, names = RE(Tissue().stack(**options)).plan_result, Tissue(), []

    def is_at_the_row(message):
        names.append(message.kwargs.get("name"))
        return names.count(stream) == row

    pause_when(RE, is_at_the_row)
    documents.clear()
    with pytest.raises(RunEngineInterrupted):
        RE(tissue.stack(**options))
    tissue.laser.setpoint.set(4).wait()
    tissue.powers.clear()
    found = RE.resume().plan_result
    assert max(tissue.powers, default=4) == tissue.power == 4
    assert set(RunRecord(documents).column("depth_1_phase_steps", "laser_power")) == {4}
    scale = 1 if stream == "primary" else 0.4**2  # To the power of the first pixel.
    np.testing.assert_allclose(found.corrected, scale * expected.corrected, rtol=1e-3)


def test_a_laser_that_is_turned_off_during_an_image_stays_off(RE):
    tissue = Tissue()
    pause_when(RE, lambda message: message.kwargs.get("name") == "primary")
    with pytest.raises(RunEngineInterrupted):
        RE(tissue.stack(guide=[1, -1], correct_at=1, num_modes=5))
    tissue.laser.setpoint.set(0).wait()
    tissue.powers.clear()
    assert np.isnan(RE.resume().plan_result.corrected[1:]).all()
    assert not any(tissue.powers)
