"""Arguments that several commands share."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cdash_plans import Store


def add_store_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--store",
        default=os.environ.get("CDASH_STORE", "runs"),
        metavar="DIR",
        help="the store's folder or URL (default: $CDASH_STORE, or ./runs)",
    )


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a uid prefix, a scan id or 'last'")
    add_store_option(parser)
    parser.add_argument(
        "--measurement",
        type=int,
        metavar="N",
        help="take the correction after N mode measurements (default: all)",
    )


def open_existing_store(where: str) -> "Store":
    """For commands that only read: a mistyped folder must not become a new, empty store."""
    from cdash_plans.storage.opening import is_url, open_store

    folder = Path(where).expanduser()
    if not is_url(where) and not any((folder / n).exists() for n in ("store.json", "journal")):
        raise FileNotFoundError(f"there is no store in {folder}; name one with --store")
    return open_store(where)
