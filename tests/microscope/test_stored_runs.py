"""Every plan, as the queue server submits it, into a real catalog and out again as a plot."""

import io
import json

import numpy as np
from bluesky_queueserver.manager import profile_ops

import cdash_plans
from cdash_plans import load_calibration, load_checkup, load_image, open_store, replay
from cdash_plans.views.plots import plot

DEVICES = ("pmt", "slm", "photodiode", "laser", "galvo_y", "galvo_x")


def test_plans_from_the_queue_are_stored_and_plotted(scope, RE, tmp_path):
    rig = scope(sample="beads")
    space = {name: getattr(rig, name) for name in DEVICES}
    space |= {name: getattr(cdash_plans, name) for name in cdash_plans.plans.__all__}
    described_plans, described_devices, plans, devices = (
        profile_ops.existing_plans_and_devices_from_nspace(nspace=space)
    )

    def submit(name, *arguments, **options):
        item = json.loads(json.dumps({"name": name, "args": arguments, "kwargs": options}))
        valid, why = profile_ops.validate_plan(
            item, allowed_plans=described_plans, allowed_devices=described_devices
        )
        assert valid, why
        prepared = profile_ops.prepare_plan(
            {**item, "user_group": "root"},
            plans_in_nspace=plans,
            devices_in_nspace=devices,
            allowed_plans={"root": described_plans},
            allowed_devices={"root": described_devices},
            nspace=space,
        )
        return RE(prepared["callable"](*prepared["args"], **prepared["kwargs"])).plan_result

    common = {"photodiode": "photodiode", "laser": "laser", "md": {"sample": r"$\frac$"}}
    field = {"size": [3, 4], "pixel_size": 1, **common}
    with open_store(tmp_path / "runs") as store:
        RE.subscribe(store)
        checkup = submit("check_microscope", "pmt", "slm", num_modes=20, **common)
        found = submit("calibrate", "pmt", "slm", num_reads=1, max_settle_time=0.05, **common)
        submit("apply_calibration", found.to_dict(), slm="slm")
        start = submit("cdash", "pmt", "slm", num_modes=9, num_iterations=1, **common).to_dict()
        latest = submit("track_correction", "pmt", "slm", start, num_checks=3, interval=0, **common)
        scanner = "pmt", "slm", "galvo_y", "galvo_x"
        submit("scan_image", *scanner, correction=start, **field)
        image = submit("correct_patches", *scanner, patches=[1, 2], num_modes=5, **field)

        runs = [list(store.catalog[index].documents()) for index in range(-11, 0)]
    assert str(load_checkup(runs[0])) == str(checkup)
    assert load_calibration(*runs[1:7]).settings == found.settings
    assert np.allclose(replay(runs[8]).weights, latest.weights)
    assert np.array_equal(load_image(runs[10]).corrected, image.corrected)
    for run in runs:
        figure = plot(run)
        figure.savefig(io.BytesIO(), dpi=20)
        assert any(axes.has_data() for axes in figure.axes)
    for run in runs[:7] + runs[8:]:
        # As after a crash: some readings, and no result.
        events = [index for index, (name, _) in enumerate(run) if name.startswith("event")]
        assert plot(run[: events[0] + 1]).get_suptitle()
