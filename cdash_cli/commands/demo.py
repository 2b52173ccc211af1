"""Correct a simulated microscope, store the run and draw a report."""

import argparse
from pathlib import Path

from ..options import add_store_option


def configure(parser: argparse.ArgumentParser) -> None:
    add_store_option(parser)
    parser.add_argument("--seed", type=int, default=0, help="picks the scatterer and the noise")
    parser.add_argument(
        "--strategy",
        choices=("plain", "adaptive", "auto"),
        default="plain",
        help="auto needs neither of the next two (default: plain, the paper's algorithm)",
    )
    parser.add_argument("--modes", type=int, help="plane waves (default: 256)")
    parser.add_argument("--iterations", type=int, help="passes (default: 3)")
    parser.add_argument("--live", action="store_true", help="plot while the run goes on")
    parser.add_argument(
        "--report", type=Path, metavar="PNG", help="the picture (default: in the store's folder)"
    )


def run(arguments: argparse.Namespace) -> None:
    from contextlib import ExitStack

    from bluesky.utils import RunEngineInterrupted

    from cdash_plans import cdash, open_store
    from cdash_plans.algorithm import Settings
    from cdash_plans.views import LivePlot, report
    from sim_devices import SimulatedMicroscope

    from ..engine import engine_for
    from ..light import describe_light

    Settings(num_modes=arguments.modes, num_iterations=arguments.iterations)
    microscope = SimulatedMicroscope(arguments.seed)
    before = microscope.focus()
    with ExitStack() as stack:
        store = stack.enter_context(open_store(arguments.store))
        engine = engine_for(store)
        uids: list[str] = []
        engine.subscribe(lambda _, start: uids.append(start["uid"]), "start")
        if arguments.live:
            engine.subscribe(stack.enter_context(LivePlot()))
        plan = cdash(
            microscope.pmt,
            microscope.slm,
            photodiode=microscope.photodiode,
            laser=microscope.laser,
            num_modes=arguments.modes,
            num_iterations=arguments.iterations,
            strategy=arguments.strategy,
            md={"sample": "simulated dye layer", "seed": arguments.seed},
        )
        try:
            engine(plan)
        except RunEngineInterrupted:
            # There is no prompt to pause to.
            engine.abort("Ctrl-C")
            print(describe_light(microscope.laser))
            raise KeyboardInterrupt from None
        uid = uids[0]
        picture = arguments.report or store.folder / f"report-{uid[:8]}.png"
        picture.parent.mkdir(parents=True, exist_ok=True)
        report(store.find(uid), focus=(before, microscope.focus())).savefig(picture)
        print(f"Run {uid[:8]} is stored in {store.folder}\nReport: {picture}")
