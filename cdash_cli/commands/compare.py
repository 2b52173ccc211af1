"""Compare the corrections of stored runs, in a table and a picture."""

import argparse
from pathlib import Path

from ..options import add_store_option, open_existing_store


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN", help="uid prefixes, scan ids or 'last'")
    add_store_option(parser)
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("comparison.png"),
        metavar="FILE",
        help="the picture (default: ./comparison.png)",
    )


def run(arguments: argparse.Namespace) -> None:
    from cdash_plans.views import compare

    with open_existing_store(arguments.store) as store:
        comparison = compare(*map(store.find, arguments.runs))
    print(comparison)
    comparison.plot().savefig(arguments.out)
    print(f"Picture: {arguments.out}")
