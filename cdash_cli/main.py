"""The entry point."""

import argparse
import importlib
import logging
import pkgutil
import sys
from collections.abc import Sequence
from importlib.metadata import version

from . import commands


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cdash", description="C-DASH scatter compensation for multi-photon microscopes."
    )
    parser.add_argument("--version", action="version", version=version("cdash-plans"))
    parser.add_argument("--traceback", action="store_true", help="show where an error arose")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for found in pkgutil.iter_modules(commands.__path__):
        command = importlib.import_module(f"{commands.__name__}.{found.name}")
        description = command.__doc__ or ""
        subparser = subparsers.add_parser(
            found.name, help=description.partition("\n")[0], description=description
        )
        command.configure(subparser)
        subparser.set_defaults(command=command.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    logging.basicConfig(format="%(message)s")
    # Bluesky logs a harmless traceback for each move that a pause overtakes.
    logging.getLogger("asyncio").addFilter(
        lambda record: "_status_object_completed" not in record.getMessage()
    )
    # The RunEngine logs the traceback of an abort, and of each error that it goes on to raise.
    logging.getLogger("bluesky").addFilter(
        lambda record: arguments.traceback or record.msg != "Run aborted"
    )
    # Users' metadata must not crash a console that lacks its script.
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    try:
        return int(arguments.command(arguments) or 0)
    except (ValueError, LookupError, OSError) as error:
        if arguments.traceback:
            raise
        print(f"cdash: {error.args[0] if len(error.args) == 1 else error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
