"""A run as files. This is here because rebuilding the panel's image takes the SLM's encoder."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from cdash_plans import Correction, load_calibration, load_correction, replay, write_tiff
from cdash_plans.correction.prefixes import stream_prefixes
from cdash_plans.geometry import pattern_shape
from cdash_plans.imaging import IMAGE_PLANS
from cdash_plans.imaging.image import image_rows
from cdash_plans.storage.export import write_metadata, write_tables
from cdash_plans.storage.record import RunRecord
from cdash_plans.views import plot
from devices.hologram import Encoder, Encoding
from devices.hologram.stretching import squeezed

logger = logging.getLogger(__name__)

_FIELD_SIZE = 400


def export_run(record: RunRecord, folder: Path, measurement: int | None = None) -> Iterator[Path]:
    """Write what the run has to give, and yield each file. `measurement` is as for `replay`."""
    others = set(folder.iterdir()) if (folder / "run.json").exists() else set()
    for path in _write_files(record, folder, measurement):
        others.discard(path)
        yield path
    if others:
        names = ", ".join(sorted(path.name for path in others))
        logger.warning("%s held an earlier export. These are not of this one: %s", folder, names)


def _write_files(record: RunRecord, folder: Path, measurement: int | None) -> Iterator[Path]:
    correction = None
    if measurement is not None:
        correction = replay(record, measurement)
    elif "" in stream_prefixes(record):
        correction = load_correction(record)
    folder.mkdir(parents=True, exist_ok=True)
    yield write_metadata(record, folder)
    yield from write_tables(record, folder)
    if correction is not None:
        yield from _export_correction(record, correction, folder)
    plan_name = record.start.get("plan_name")
    if plan_name in IMAGE_PLANS and image_rows(record):
        write_tiff(record, folder / "image.tif")
        yield folder / "image.tif"
    if plan_name == "calibrate" and (record.stop or {}).get("exit_status") == "success":
        load_calibration(record).save(folder / "calibration.json")
        yield folder / "calibration.json"
    if stream_prefixes(record) or plan_name in (*IMAGE_PLANS, "calibrate", "check_microscope"):
        plot(record).savefig(folder / "report.png")
        yield folder / "report.png"


def _export_correction(record: RunRecord, correction: Correction, folder: Path) -> Iterator[Path]:
    if correction.kept is not correction:
        logger.warning(
            "The run did not keep its correction. field.npy holds that all the same, and "
            "panel.png what the run did keep."
        )
    shape = pattern_shape(correction.geometry.get("pattern_size", _FIELD_SIZE))
    np.save(folder / "field.npy", squeezed(correction.field(max(shape)), shape), allow_pickle=False)
    yield folder / "field.npy"
    # An ideal modulator, or a lab's own SLM class, records no encoding and has no such image.
    for device in record.descriptors["setup"]["configuration"]:
        configuration = record.configuration(device)
        if Encoding.is_recorded_in(configuration):
            frame = Encoder(Encoding.from_record(configuration)).frame(correction.kept)
            Image.fromarray(frame).save(folder / "panel.png")
            yield folder / "panel.png"
