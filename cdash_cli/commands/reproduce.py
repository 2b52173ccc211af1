"""Run the paper's studies in the simulator, and compare the figures.

Writes a picture for each study, and results.json.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sim_devices.studies import Row

# Named here as well, so that --help need not load the simulator.
STUDY_NAMES = ("convergence", "thin", "thick", "fluctuating", "absorbing", "beads", "layers")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "studies", nargs="*", metavar="STUDY", help=f"{', '.join(STUDY_NAMES)}; by default all"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where to write")
    scale = parser.add_mutually_exclusive_group()
    scale.add_argument("--full", action="store_true", help="the paper's grid and SLM pattern: slow")
    scale.add_argument("--quick", action="store_true", help="few modes and one seed: a trial run")
    parser.add_argument("--seeds", type=int, metavar="N", help="scatterers for each study")
    parser.add_argument("--jobs", type=int, metavar="N", help="processes; by default one a core")


def run(arguments: argparse.Namespace) -> None:
    for name in arguments.studies:
        if name not in (*STUDY_NAMES, "all"):
            raise ValueError(f"there is no study {name!r}; choose from {', '.join(STUDY_NAMES)}")
    names = [name for name in STUDY_NAMES if name in arguments.studies]
    if not names or "all" in arguments.studies:
        names = list(STUDY_NAMES)

    from sim_devices.studies import DEFAULT, FULL, QUICK, STUDIES, reproduce

    scale = FULL if arguments.full else QUICK if arguments.quick else DEFAULT
    studies = [STUDIES[name] for name in names]
    rows = reproduce(studies, arguments.out, scale, seeds=arguments.seeds, jobs=arguments.jobs)
    print(_table(rows))
    if arguments.quick:
        print("A quick run corrects fewer modes than the paper, so its figures are not comparable.")
    print(f"Wrote results.json and a picture for each study into {arguments.out}")


def _table(rows: Sequence["Row"]) -> str:
    lines = [("study", "quantity", "paper", "ours", "")]
    for row in rows:
        paper = _figure(row.paper, row.paper_spread)
        ours = _figure(row.ours, row.spread)
        lines.append((row.study, row.quantity, paper, ours, row.verdict))
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _figure(value: float | None, spread: float | None) -> str:
    if value is None:
        return ""
    return f"{float(f'{value:.3g}'):g}" + (f" +/- {float(f'{spread:.2g}'):g}" if spread else "")
