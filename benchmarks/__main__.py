import argparse
import importlib
from pathlib import Path

from .seeds import Seeds

NAMES = (
    "verdicts",
    "focus",
    "imaging",
    "seconds",
    "kilohertz",
    "triggered",
    "interruptions",
    "efficient",
    "channel_access",
    "initial_weight",
    "microscope",
    "peers",
)
_ON_SEEDED_RIGS = ("verdicts", "focus", "imaging")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("name", nargs="?", choices=NAMES, help="default: all")
    parser.add_argument("--quick", action="store_true", help="smaller and rougher")
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"), metavar="DIR")
    rigs = parser.add_argument_group(f"options of {', '.join(_ON_SEEDED_RIGS)}")
    rigs.add_argument("--rigs", type=int, metavar="N", help="how many seeds to run")
    rigs.add_argument("--first-seed", type=int, metavar="SEED")
    rigs.add_argument("--processes", type=int, default=1, metavar="N")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in [arguments.name] if arguments.name else NAMES:
        print(f"\n== {name}", flush=True)
        run = importlib.import_module(f"benchmarks.{name}").main
        if name in _ON_SEEDED_RIGS:
            seeds = Seeds(arguments.first_seed, arguments.rigs, arguments.processes)
            run(arguments.out, arguments.quick, seeds)
        else:
            run(arguments.out, arguments.quick)


if __name__ == "__main__":
    main()
