"""Open IPython with RE, db, the devices and the plans. The rig is simulated by default."""

import argparse
from pathlib import Path
from typing import Any

from ..options import add_store_option

_BANNER = """
{rig}
Devices: {devices}.  Runs go to {store}; db is its catalog.
  RE(calibrate({arguments}))
  RE(check_microscope({arguments}))
  RE(cdash({arguments}))
  report(db[-1])
  RE(apply_correction(slm, load_correction(db[-1])))
"""


def configure(parser: argparse.ArgumentParser) -> None:
    add_store_option(parser)
    rig = parser.add_mutually_exclusive_group()
    rig.add_argument("--startup", type=Path, metavar="FILE", help="Python that makes the devices")
    rig.add_argument("--prefix", metavar="P", help="use the rig that `cdash ioc` serves under P")
    parser.add_argument("--no-plot", action="store_true", help="open no live plot")


def run(arguments: argparse.Namespace) -> None:
    from contextlib import ExitStack

    from IPython.terminal.ipapp import TerminalIPythonApp

    import cdash_plans
    from cdash_plans import views

    from ..console import Console
    from ..engine import engine_for
    from ..rigs import load_rig

    if arguments.prefix is None:
        rig = load_rig(arguments.startup)
    else:
        from devices.epics import connect

        rig = connect(arguments.prefix)
    with ExitStack() as stack:
        store = stack.enter_context(cdash_plans.open_store(arguments.store))
        engine = engine_for(store, rig.get("RE"))
        if interlock := rig.get("interlock"):
            engine.install_suspender(interlock)
        stack.callback(lambda: engine.state == "paused" and engine.abort("the shell was closed"))
        if not arguments.no_plot and views.has_display():
            engine.subscribe(stack.enter_context(views.LivePlot()))
        try:
            catalog = store.catalog
        except cdash_plans.StoreError as error:
            # A server that is down is no reason to keep anyone from correcting.
            print(f"{error}\nWhen it is back: db = store.catalog")
            catalog = None
        extras = [role for role in ("photodiode", "laser") if rig.get(role) is not None]
        scanner = [] if rig.get("scanner") is None else ["scanner"]
        print(
            _BANNER.format(
                rig=_describe_rig(arguments),
                devices=", ".join(["pmt", "slm", *extras, *scanner]),
                store=repr(store),
                arguments=", ".join(["pmt", "slm", *(f"{role}={role}" for role in extras)]),
            )
        )
        app = TerminalIPythonApp.instance(user_ns=namespace(rig, engine, store, catalog))
        app.initialize(["--no-banner"])
        assert app.shell is not None
        Console(app.shell, engine, rig.get("laser"))
        app.start()


def namespace(rig: dict[str, Any], engine: Any, store: Any, catalog: Any) -> dict[str, Any]:
    """The names that the shell begins with."""
    from bluesky import plan_stubs, plans
    from databroker.queries import Key

    import cdash_plans
    from cdash_plans import views

    return {
        **{name: getattr(cdash_plans, name) for name in cdash_plans.__all__},
        **{name: getattr(views, name) for name in views.__all__},
        "bp": plans,
        "bps": plan_stubs,
        "Key": Key,
        "RE": engine,
        "store": store,
        "db": catalog,
        **rig,
    }


def _describe_rig(arguments: argparse.Namespace) -> str:
    if arguments.prefix is not None:
        return f"The rig is that of the IOC at {arguments.prefix}"
    if arguments.startup is not None:
        return f"The rig is that of {arguments.startup}."
    return "The microscope is SIMULATED. For your own: cdash shell --startup FILE"
