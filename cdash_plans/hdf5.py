"""A whole run as one HDF5 file."""

import os
import uuid
from pathlib import Path
from typing import Any

from .correction.labelled import to_xarray
from .correction.prefixes import stream_prefixes
from .imaging import IMAGE_PLANS, load_image
from .imaging.image import image_rows
from .storage.record import RunRecord, documents_of


def write_hdf5(run: Any, path: str | os.PathLike[str]) -> None:
    """Write a run's metadata, streams, corrections and images to one file, for MATLAB or h5py."""
    import h5py

    from .storage.hdf5 import free_name, write_attributes, write_documents, write_values

    # Read once: they may be an iterator, and the run may be going on.
    documents = list(documents_of(run))
    record, path = RunRecord(documents), Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {path.parent} for {path.name}")
    # Renamed into place, so that a failure spares an older file.
    draft = path.with_name(f".{uuid.uuid4()}.h5")
    try:
        with h5py.File(draft, "w") as file:
            write_documents(file, documents)
            for prefix in stream_prefixes(record):
                data = to_xarray(record, stream_prefix=prefix)
                group = file.create_group(free_name(file, f"{prefix}correction"))
                write_attributes(group, data.attrs)
                for name, variable in data.variables.items():
                    write_values(group, str(name), variable.values, variable.attrs)
            if record.start.get("plan_name") in IMAGE_PLANS and image_rows(record):
                image, group = load_image(record), file.create_group("image")
                for name, values in {**image.layers, **image.axes}.items():
                    write_values(group, name, values)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
