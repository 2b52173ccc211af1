"""Write a stored run as files: the panel image, the complex field and tables, or HDF5."""

import argparse
from pathlib import Path

from ..options import add_run_arguments, open_existing_store


def configure(parser: argparse.ArgumentParser) -> None:
    add_run_arguments(parser)
    target = parser.add_mutually_exclusive_group()
    target.add_argument(
        "--out", type=Path, metavar="DIR", help="the folder to write (default: ./run-UID)"
    )
    target.add_argument("--hdf5", type=Path, metavar="FILE", help="write one HDF5 file instead")


def run(arguments: argparse.Namespace) -> None:
    from cdash_plans import write_hdf5
    from cdash_plans.storage.record import RunRecord

    from ..exporting import export_run

    with open_existing_store(arguments.store) as store:
        stored = store.find(arguments.run)
    if arguments.hdf5:
        if arguments.measurement is not None:
            raise ValueError("--hdf5 writes the whole run, and takes no --measurement")
        write_hdf5(stored, arguments.hdf5)
        print(arguments.hdf5)
        return
    record = RunRecord(stored)
    folder = arguments.out or Path(f"run-{record.uid[:8]}")
    for path in export_run(record, folder, arguments.measurement):
        print(path)
