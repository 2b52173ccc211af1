"""Image simulated neurons, correct on a guide star, and image them again."""

import argparse
import math
from pathlib import Path
from typing import Any

from ..options import add_store_option

_FIELD: dict[str, Any] = {"size": 60, "pixel_size": 0.3}


def configure(parser: argparse.ArgumentParser) -> None:
    add_store_option(parser)
    parser.add_argument("--seed", type=int, default=0, help="picks the tissue and the noise")
    parser.add_argument(
        "--strategy",
        choices=("plain", "adaptive", "auto"),
        default="auto",
        help="plain is the paper's algorithm (default: auto, which needs neither of the next two)",
    )
    parser.add_argument("--modes", type=int, help="plane waves")
    parser.add_argument("--iterations", type=int, help="passes over them")
    parser.add_argument("--live", action="store_true", help="plot while the run goes on")
    parser.add_argument(
        "--report", type=Path, metavar="PNG", help="the picture (default: in the store's folder)"
    )


def run(arguments: argparse.Namespace) -> None:
    from contextlib import ExitStack

    from bluesky.utils import RunEngineInterrupted

    from cdash_plans import cdash, find_guide_stars, open_store, run_engine, scan_image, write_tiff
    from cdash_plans.algorithm import Settings
    from cdash_plans.views import LivePlot
    from sim_devices import Pupil, Sample, SimulatedMicroscope

    from ..demo_picture import draw_demo
    from ..engine import engine_for
    from ..light import describe_light

    Settings(num_modes=arguments.modes, num_iterations=arguments.iterations)
    microscope = SimulatedMicroscope(
        arguments.seed,
        sample=Sample("neurons", footprint=600),
        aberration=1.5,
        low_orders=1.0,
        photons=1000,
        pixel_dwell=0.03,
        pupil=Pupil(waist=1.2),
    )
    roles = ("pmt", "slm", "photodiode", "laser", "scanner")
    rig = {role: getattr(microscope, role) for role in roles}
    md = {"sample": "simulated neurons", "seed": arguments.seed}
    with ExitStack() as stack:
        store = stack.enter_context(open_store(arguments.store))
        engine = engine_for(store)
        if arguments.live:
            engine.subscribe(stack.enter_context(LivePlot()))

        def perform(runner: Any, plan: Any) -> Any:
            try:
                return runner(plan)
            except RunEngineInterrupted:
                # There is no prompt to pause to.
                runner.abort("Ctrl-C")
                print(describe_light(microscope.laser))
                raise KeyboardInterrupt from None

        print("Imaging simulated neurons through scattering tissue.")
        survey = perform(engine, scan_image(**rig, **_FIELD, md=md)).plan_result
        stars = find_guide_stars(survey, count=3) or [survey.raster.center]
        star = min(stars, key=lambda place: math.hypot(*place))
        print(f"Correcting on the guide star at y = {star[0]:.1f} um, x = {star[1]:.1f} um.")
        rig["scanner"].set(star).wait()
        before = microscope.truth.get().strehl
        options = {"num_modes": arguments.modes, "num_iterations": arguments.iterations}
        result = perform(
            engine, cdash(**rig, at=star, strategy=arguments.strategy, **options, md=md)
        )
        truth = (
            f"The simulator's true Strehl ratio there went from {before:.2f} to "
            f"{microscope.truth.get().strehl:.2f}."
        )
        print(truth)
        # Into a TIFF and not the store, so that `cdash replay last` finds the correction.
        pair = scan_image(**rig, **_FIELD, correction=result.plan_result.kept)
        image = perform(run_engine(progress=False), pair).plan_result

        (uid,) = result.run_start_uids
        picture = arguments.report or store.folder / f"report-{uid[:8]}.png"
        picture.parent.mkdir(parents=True, exist_ok=True)
        tiff = store.folder / f"images-{uid[:8]}.tif"
        write_tiff(image, tiff)
        caption = f"{result.plan_result.outcome.message} {truth}"
        draw_demo(image, star, store.find(uid), caption).savefig(picture)
        print(f"Run {uid[:8]} is stored in {store.folder}\nImages: {tiff}\nReport: {picture}")
