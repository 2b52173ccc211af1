"""Images from a frame scanner: what is asked of it, what is stored, and what goes wrong."""

import shutil
import threading

import h5py
import numpy as np
import pytest
import tifffile
from bluesky.utils import FailedStatus, RunEngineInterrupted
from ophyd.utils import LimitError

from cdash_cli.exporting import export_run
from cdash_plans import Wavefront, load_image, open_store, scan_image, write_hdf5
from cdash_plans.storage.record import RunRecord
from devices import SoftScanner
from sim_devices import Sample

FIELD = {"size": [24, 32], "pixel_size": 0.5, "correction": Wavefront.uniform({5: 0.5})}


def noise_scanner(dtype=np.int16, **options):
    """Its `frames` are those that it gave."""
    rng, frames = np.random.default_rng(0), []

    def grab(center, size, shape):
        frames.append(rng.integers(0, 4000, shape).astype(dtype))
        return frames[-1]

    scanner = SoftScanner(grab, lambda y, x: None, **options)
    scanner.frames = frames
    return scanner


@pytest.mark.parametrize("sample", ["beads", Sample("neurons", surface=0.5)], ids=["flat", "deep"])
def test_a_simulated_frame_is_what_the_pmt_reads_pixel_by_pixel(scope, sample):
    rig = scope(sample=sample, aberration=0.7, shot_noise=False, drift=0, pixel_dwell=1)
    rig.focus_drive.set(2.2).wait()
    field = {"size": [7, 14], "pixel_size": 1.4, "center": [1, -3]}
    whole = rig(scan_image, scanner=rig.scanner, **field)
    stepped = rig(scan_image, *rig.galvos, **field)
    assert np.array_equal(whole.x, stepped.x) and whole.pixel_micrometres == 1.4
    # A flat sample's dye is interpolated in straight lines for a point, and smoothly for a frame.
    assert np.abs(whole.uncorrected - stepped.uncorrected).max() < 0.08 * whole.uncorrected.max()


def test_a_simulated_frame_bleaches_and_doses_as_its_pixels_would(scope):
    options = {"aberration": 0, "drift": 0, "pixel_dwell": 1}
    whole, stepped = (scope(sample=Sample("volume", bleaching=0.05), **options) for _ in range(2))
    whole(scan_image, scanner=whole.scanner, size=4, pixel_size=0.25)
    stepped(scan_image, *stepped.galvos, size=4, pixel_size=0.25)
    assert whole.truth.get().dose == pytest.approx(stepped.truth.get().dose)
    assert whole.truth.get().bleached == pytest.approx(stepped.truth.get().bleached, rel=0.2)
    assert whole.truth.get().bleached > 0.05


def test_frames_are_scaled_to_one_pupil_power_above_their_own_offset(scope):
    rig, asked = scope(drift=0), []

    def grab(center, size, shape):
        asked.append((center, size, shape))
        return np.full(shape, 3000 + 10 * rig.truth.get().pupil_power ** 2)

    options = FIELD | {"correction": Wavefront.uniform().dimmed(0.6), "center": [2, -1]}
    image = rig(scan_image, scanner=SoftScanner(grab, print), **options)
    assert asked[-1] == ((2, -1), (24, 32), (48, 64))
    assert image.uncorrected == pytest.approx(160, rel=0.05)
    assert image.corrected == pytest.approx(image.uncorrected, rel=1e-3)
    assert rig.record.stop["reason"] == ""


def test_frames_lie_in_files_that_move_with_the_store(scope, RE, tmp_path):
    rig, scanner = scope(), noise_scanner()
    with open_store(tmp_path / "runs") as store:
        RE.subscribe(store)
        image = rig(scan_image, scanner=scanner, **FIELD | {"size": 128}, photodiode=None)
        assert np.array_equal(store.catalog[-1]["primary"]["frame"].read(), scanner.frames)
    assert np.array_equal([image.uncorrected, image.corrected], scanner.frames)
    on_disk = [path for path in (tmp_path / "runs").rglob("*") if path.is_file()]
    beside_the_databases = sum(path.stat().st_size for path in on_disk if ".db" not in path.name)
    assert beside_the_databases < 1.1 * np.array(scanner.frames).nbytes

    with open_store(shutil.move(tmp_path / "runs", tmp_path / "moved")) as store:
        frames = store.catalog[-1]["primary"].read()["frame"]
        assert frames.dtype == np.int16 and np.array_equal(frames, scanner.frames)
        for run in (store["last"], store.catalog[-1]):
            assert np.array_equal(load_image(run).corrected, image.corrected)
        names = [path.name for path in export_run(RunRecord(store["last"]), tmp_path / "out")]
        write_hdf5(store["last"], tmp_path / "run.h5")
    assert {"image.tif", "report.png", "measurements.csv"} <= set(names)
    assert (tmp_path / "out/measurements.csv").stat().st_size < 300
    assert np.array_equal(tifffile.imread(tmp_path / "out/image.tif"), scanner.frames)
    with h5py.File(tmp_path / "run.h5") as file:
        assert np.array_equal(file["streams/primary/frame"], scanner.frames)


@pytest.mark.parametrize("damage", ["killed", "torn file", "bad header", "lost file"])
def test_a_frame_outlives_the_loss_of_the_next(scope, RE, tmp_path, damage):
    rig, scanner = scope(), noise_scanner()
    with open_store(tmp_path) as store:
        RE.subscribe(store)
        rig(scan_image, scanner=scanner, **FIELD, photodiode=None)
        journal = store["last"].path
    second = journal.with_suffix(".arrays") / "000001.npy"
    if damage == "killed":
        journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:-2]))
    elif damage == "torn file":
        second.write_bytes(second.read_bytes()[:500])
    elif damage == "bad header":
        second.write_bytes(second.read_bytes().replace(b"}", b"(", 1))
    else:
        second.unlink()
    with open_store(tmp_path) as store:
        image = load_image(store["last"])
        assert np.array_equal(store.catalog[-1]["primary"]["frame"].read(), scanner.frames[:1])
    assert np.array_equal(image.uncorrected, scanner.frames[0]) and image.corrected is None


def test_a_frame_that_its_file_cannot_take_stays_in_the_journal(scope, RE, tmp_path):
    def block(name, document):
        if name == "start":
            (tmp_path / "journal" / f"{document['uid']}.arrays").touch()

    rig, scanner = scope(), noise_scanner()
    with open_store(tmp_path) as store:
        RE.subscribe(store)
        RE.subscribe(block)
        rig(scan_image, scanner=scanner, **FIELD, photodiode=None)
        assert np.array_equal(load_image(store["last"]).corrected, scanner.frames[1])


def test_a_buffer_that_is_filled_again_changes_no_earlier_frame(scope):
    buffer = np.zeros((48, 64), ">u2")
    scanner = SoftScanner(lambda *_: np.add(buffer, 1, out=buffer), print)
    rig = scope()
    rig(scan_image, scanner=scanner, **FIELD, photodiode=None)
    assert [row["frame"].max() for row in rig.record.rows("primary")] == [1, 2]


@pytest.mark.parametrize(
    ("grab", "words"),
    [
        (lambda center, size, shape: np.zeros(shape[::-1]), r"shape \(64, 48\).*\(48, 64\)"),
        (lambda *_: None, "array of real numbers, not None"),
        (lambda *_: threading.Event().wait(1), "scanner did not answer within 0.1 s"),
    ],
)
def test_a_failing_scanner_is_named_and_leaves_the_sample_dark(scope, grab, words):
    rig, halts = scope(), []
    scanner = SoftScanner(grab, print, halt=lambda: halts.append(1), timeout=0.1)
    with pytest.raises(FailedStatus, match=words):
        rig(scan_image, scanner=scanner, **FIELD, photodiode=None)
    assert rig.truth.get().pupil_power == 0 and halts == [1]
    assert rig.record.stop["exit_status"] == "fail"


def test_a_frame_that_a_pause_has_darkened_is_taken_again(scope, RE):
    rig, seen, darkened = scope(), [], threading.Event()

    def grab(center, size, shape):
        lines = []
        for _ in range(shape[0]):
            if len(seen) == 2:
                threading.Thread(target=RE.request_pause).start()
                while rig.laser.shutter.get():
                    threading.Event().wait(0.003)
            seen.append(float(rig.laser.shutter.get()))
            if not seen[-1]:
                darkened.set()
            lines.append(np.full(shape[1], seen[-1]))
        return lines

    options = FIELD | {"size": 4, "photodiode": None}
    plan = rig.plan(scan_image, scanner=SoftScanner(grab, print), **options)
    with pytest.raises(RunEngineInterrupted):
        RE(plan)
    assert darkened.wait(30)
    image = RE.resume().plan_result
    assert (image.uncorrected == 1).all() and (image.corrected == 1).all()


def test_a_parked_beam_is_halted_in_a_pause_and_parked_again():
    calls = []
    scanner = SoftScanner(print, lambda *at: calls.append(at), halt=lambda: calls.append("halt"))
    scanner.stage()
    scanner.set((1, 2)).wait()
    scanner.pause()
    scanner.resume()
    scanner.unstage()
    assert calls == [(1, 2), "halt", (1, 2), "halt"]


def test_saturated_pixels_are_counted(scope):
    rig, scanner = scope(), noise_scanner(saturation=3990)
    rig(scan_image, scanner=scanner, size=20, pixel_size=0.5)
    count = (scanner.frames[0] >= 3990).sum()
    assert rig.record.stop["reason"] == f"{count} pixels saturated the PMT."


def test_bad_scanners_and_fields_are_refused_before_anything_moves(scope):
    rig, scanner = scope(), noise_scanner(reach=(10, 50))
    for options, error, words in [
        ({"scanner": scanner}, LimitError, "y = -11.75 is outside"),
        ({}, TypeError, "needs a scanner"),
        ({"scanner": rig.galvo_x}, TypeError, "frame scanner"),
        ({"scanner": scanner, "scan_y": rig.galvo_y}, TypeError, "takes no scan_y"),
    ]:
        with pytest.raises(error, match=words):
            rig(scan_image, **FIELD, **options)
    assert (rig.runs, scanner.frames) == ([], [])
