"""List the stored runs, oldest first."""

import argparse
from datetime import datetime

from ..options import add_store_option, open_existing_store
from ..text import printable


def configure(parser: argparse.ArgumentParser) -> None:
    add_store_option(parser)
    parser.add_argument(
        "--where",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="only runs with this metadata; may be repeated",
    )


def run(arguments: argparse.Namespace) -> None:
    from cdash_plans.storage.journal import INTERRUPTED
    from cdash_plans.storage.record import user_metadata

    if malformed := [condition for condition in arguments.where if "=" not in condition]:
        raise ValueError(f"--where takes KEY=VALUE, not {malformed[0]!r}")
    wanted = [condition.split("=", 1) for condition in arguments.where]
    with open_existing_store(arguments.store) as store:
        runs = [
            run
            for run in store.runs()
            if all(key in run.start and str(run.start[key]) == value for key, value in wanted)
        ]
    if not runs:
        print(f"No {'such ' if wanted else ''}runs in {store.folder}.")
        return
    rows: list[tuple[str, ...]] = [
        ("scan", "uid", "started", "plan", "status", "metadata", "result")
    ]
    for stored in runs:
        start = stored.start
        stop = stored.stop or {"exit_status": "running"}
        reason = stop.get("reason", "")
        cells = (
            start.get("scan_id", ""),
            stored.uid[:8],
            f"{datetime.fromtimestamp(start['time']):%Y-%m-%d %H:%M}",
            start.get("plan_name", ""),
            "interrupted" if reason == INTERRUPTED else stop["exit_status"],
            _shorten(", ".join(f"{k}={v}" for k, v in user_metadata(start).items()), 48),
            _shorten(reason.partition(". ")[0], 90),
        )
        rows.append(tuple(map(printable, cells)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def _shorten(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 3] + "..."
