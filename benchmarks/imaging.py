"""Frames and pictures: their time, their bytes, their figures against the truth, and their dose."""

import logging
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cdash_plans import (
    Wavefront,
    Zernike,
    cdash,
    correct_patches,
    find_guide_stars,
    open_store,
    run_engine,
    scan_image,
)
from cdash_plans.scanning.comparison import fine_detail
from cdash_plans.views import plot
from devices import SoftScanner
from sim_devices import Pupil, Sample, SimulatedMicroscope

from .scattering import PANEL
from .seeds import Seeds, engine

FIRST_SEED = 30_000
# Of 512 x 512 pixels, at 2 microseconds each.
_FRAME_TIME = 0.524
_PICTURE_SIDE = 64


def make_rig(seed: int, **options: Any) -> tuple[SimulatedMicroscope, dict[str, Any]]:
    """Neurons behind smooth and fine aberrations, and the devices for a plan."""
    tissue = {"aberration": 1.2, "low_orders": 0.8, "photons": 2000, "pupil": Pupil(waist=1.2)}
    rig = SimulatedMicroscope(seed, **{"sample": "neurons", **PANEL, **tissue, **options})
    roles = ("pmt", "slm", "photodiode", "laser", "scanner")
    return rig, {role: getattr(rig, role) for role in roles}


def time_and_bytes() -> tuple[float, float]:
    """A stored pair of frames, over the scanner's own time for them and over their raw bytes."""
    frame = np.random.default_rng(0).integers(0, 2**16, (512, 512), np.uint16)

    def grab(center: Any, size: Any, shape: tuple[int, int]) -> Any:
        time.sleep(_FRAME_TIME * shape[0] * shape[1] / frame.size)
        return frame[: shape[0], : shape[1]]

    devices = make_rig(0)[1] | {"scanner": SoftScanner(grab, print)}
    field = {"size": 204.8, "pixel_size": 0.4, "correction": Wavefront.uniform({5: 1})}
    with tempfile.TemporaryDirectory() as folder, open_store(folder) as store:
        stored = run_engine(store, progress=False)
        seconds = []
        for _ in range(5):
            began = time.perf_counter()
            stored(scan_image(**devices, **field))
            seconds.append(time.perf_counter() - began)
        store.catalog[-1]["primary"]["frame"].read()
        files = [path for path in Path(folder).rglob("*") if path.is_file()]
        size = sum(path.stat().st_size for path in files if ".db" not in path.name)
    return float(np.median(seconds)) / (2 * _FRAME_TIME), size / (10 * frame.nbytes)


def _centroid(rig: SimulatedMicroscope) -> Any:
    """Of the excitation near the focal plane, as (y, x) in micrometres."""
    excitation = (rig.focus() ** 2).sum(axis=0)
    index = np.indices(excitation.shape) - len(excitation) // 2
    return (index * excitation).sum(axis=(1, 2)) / excitation.sum() * rig.specimen.voxel[1]


def one_correction(beside_a_bead: bool, seed: int) -> dict[str, float]:
    """What a run reports of its picture, and what a noise-free twin of its rig shows.

    It corrects on a guide star among neurons, or 1.5 µm beside a bead, which draws the focus.
    """
    logging.getLogger("cdash_plans").setLevel(logging.ERROR)
    sample = Sample("cell", cell_diameter=2, neuropil=0.005) if beside_a_bead else "neurons"
    _, devices = make_rig(seed, sample=sample)
    star = 1.5 * np.cos(seed), 1.5 * np.sin(seed)
    if not beside_a_bead:
        survey = engine()(scan_image(**devices, size=50, pixel_size=0.4)).plan_result
        star = find_guide_stars(survey)[0]
    correction = engine()(cdash(**devices, at=star)).plan_result
    outcome = correction.outcome

    twin, _ = make_rig(seed, sample=sample, shot_noise=False, drift=0)
    twin.scanner.set(star).wait()
    size = _PICTURE_SIDE * twin.specimen.voxel[1]
    twin.scanner.prepare((star, (size, size), (_PICTURE_SIDE, _PICTURE_SIDE)))
    as_found = correction
    if outcome.image_shift_left < np.hypot(*outcome.image_shift) / 1.001:
        untilt = {index: -correction.base[-1].coefficients[index] for index in (2, 3)}
        as_found = correction.on((*correction.base, Zernike(untilt)))
    centroids, details, strehls = [], [], []
    for wavefront in (Wavefront.uniform(), as_found, correction):
        twin.slm.set(wavefront).wait()
        twin.scanner.trigger().wait()
        truth = twin.truth.get()
        centroids.append(_centroid(twin))
        details.append(fine_detail(twin.scanner.frame.get() / truth.pupil_power**2).power)
        strehls.append(truth.strehl)
    # A focus that moves one way moves the picture the other way.
    true_shift = centroids[0] - centroids[1]
    return {
        "true shift, um": float(np.hypot(*true_shift)),
        "error of the reported shift, um": float(np.hypot(*(outcome.image_shift - true_shift))),
        "true shift that is left, um": float(np.hypot(*(centroids[0] - centroids[2]))),
        "reported gain in detail": outcome.detail_gain,
        "that over the noise-free gain": outcome.detail_gain / np.sqrt(details[2] / details[0]),
        "Strehl ratio before": strehls[0],
        "Strehl ratio after": strehls[2],
    }


def nine_patches(out: Path, seed: int) -> dict[str, float]:
    """The true dose of the corrections and their pictures, less that of the images."""
    logging.getLogger("cdash_plans").setLevel(logging.ERROR)
    single, devices = make_rig(seed)
    engine()(cdash(**devices, at=(0, 4)))
    rig, devices = make_rig(seed)
    documents: list[Any] = []
    plan = correct_patches(**devices, size=90, pixel_size=0.5, patches=3)
    engine()(plan, lambda *pair: documents.append(pair))
    plot(documents).savefig(out / f"patches_{seed}.png", dpi=90)
    rows = [document["data"] for name, document in documents if name == "event"]
    pixels = sum(row["frame"].size for row in rows if {"top", "corrected"} & row.keys())
    one_read = make_rig(seed)[0].truth.get().pupil_power ** 2
    dose = rig.truth.get().dose - pixels * rig.pixel_dwell * one_read
    return {
        "patches with a guide star": sum(bool(row.get("stream_prefix")) for row in rows),
        "dose over that of one correction": dose / single.truth.get().dose,
    }


def _print(results: list[dict[str, float]]) -> None:
    for name in results[0]:
        values = np.array([result[name] for result in results])
        known = values[np.isfinite(values)]
        print(
            f"  {name}: median {np.median(known):.2f}, {known.min():.2f} to {known.max():.2f} "
            f"({len(known)} of {len(values)} rigs)",
            flush=True,
        )


def main(out: Path, quick: bool, seeds: Seeds) -> None:
    seconds, size = time_and_bytes()
    print(f"A 512x512 pair: {seconds:.2f} of the scanner's time, and {size:.2f} of the raw bytes.")
    chosen = seeds.range(FIRST_SEED, 2 if quick else 8)
    for beside_a_bead, where in enumerate(("on a guide star", "beside a bead")):
        print(f"One correction {where}:")
        _print(list(seeds.map(partial(one_correction, bool(beside_a_bead)), chosen)))
    print("Nine patches:")
    _print(list(seeds.map(partial(nine_patches, out), chosen[: max(len(chosen) // 4, 1)])))
