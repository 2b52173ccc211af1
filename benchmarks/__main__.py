import argparse
import importlib
from pathlib import Path

NAMES = (
    "verdicts",
    "seconds",
    "kilohertz",
    "triggered",
    "indexing",
    "channel_access",
    "initial_weight",
    "microscope",
    "photons",
    "auto",
    "auto_plan",
    "pulse",
    "peers",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("name", nargs="?", choices=NAMES, help="default: all")
    parser.add_argument("--quick", action="store_true", help="smaller and rougher")
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"), metavar="DIR")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in [arguments.name] if arguments.name else NAMES:
        print(f"\n== {name}", flush=True)
        importlib.import_module(f"benchmarks.{name}").main(arguments.out, arguments.quick)


if __name__ == "__main__":
    main()
