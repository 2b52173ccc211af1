"""Serve a rig over EPICS Channel Access. The rig is simulated by default.

Channel Access has no authentication: whoever reaches the IOC can drive the laser within its limits.
"""

import argparse
from pathlib import Path

from ..options import add_store_option


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--prefix", required=True, metavar="P", help="starts each PV's name")
    parser.add_argument(
        "--startup", type=Path, metavar="FILE", help="Python that makes the devices"
    )
    add_store_option(parser)
    parser.add_argument(
        "--interface",
        action="append",
        default=[],
        metavar="ADDRESS",
        help="listen here; may be repeated (default: $EPICS_CAS_INTF_ADDR_LIST, or loopback)",
    )
    parser.add_argument(
        "--screen",
        type=Path,
        metavar="FILE",
        help="only write the screen for P to FILE: PyDM's if it ends in .ui, or else Phoebus's",
    )


def run(arguments: argparse.Namespace) -> None:
    import logging
    import signal

    from cdash_plans import open_store
    from devices.ioc import Ioc, operator_screen
    from devices.ioc.ioc import check_prefix
    from devices.ioc.server import choose_interfaces

    from ..rigs import load_rig

    prefix = check_prefix(arguments.prefix)
    interfaces = choose_interfaces(arguments.interface)
    if arguments.screen:
        for_pydm = arguments.screen.suffix.lower() == ".ui"
        screen = operator_screen(prefix, "pydm" if for_pydm else "phoebus")
        arguments.screen.write_text(screen, encoding="utf-8")
        print(f"Wrote {arguments.screen}")
        return
    logging.getLogger("devices.ioc").setLevel(logging.INFO)
    with open_store(arguments.store) as store:
        ioc = Ioc(load_rig(arguments.startup), prefix, store, interfaces)
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
            number = getattr(signal, name, None)
            is_nohup = name == "SIGHUP" and number and signal.getsignal(number) is signal.SIG_IGN
            if number and not is_nohup:
                signal.signal(number, lambda *_: ioc.stop())
        where = f"{len(ioc.pv_names)} PVs under {prefix} on {', '.join(interfaces)}"
        ioc.run(lambda: print(f"Serving {where}; runs go to {store!r}", flush=True))
