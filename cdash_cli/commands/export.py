"""Write a stored run as files: the panel image, the complex field and tables."""

import argparse
from pathlib import Path

from ..options import add_run_arguments, open_existing_store


def configure(parser: argparse.ArgumentParser) -> None:
    add_run_arguments(parser)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="the folder to write (default: ./run-UID)"
    )


def run(arguments: argparse.Namespace) -> None:
    from cdash_plans.storage.record import RunRecord

    from ..exporting import export_run

    with open_existing_store(arguments.store) as store:
        record = RunRecord(store.find(arguments.run))
    folder = arguments.out or Path(f"run-{record.uid[:8]}")
    for path in export_run(record, folder, arguments.measurement):
        print(path)
