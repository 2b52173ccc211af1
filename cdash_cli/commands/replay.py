"""Check a stored correction against its raw readings, and say how it ended."""

import argparse

from ..options import add_run_arguments, open_existing_store
from ..text import printable


def configure(parser: argparse.ArgumentParser) -> None:
    add_run_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from cdash_plans import replay
    from cdash_plans.correction.prefixes import stream_prefixes
    from cdash_plans.correction.replay import read_setup
    from cdash_plans.correction.replayers import STORES_WEIGHTS
    from cdash_plans.diagnosis import last_word
    from cdash_plans.storage.record import RunRecord

    with open_existing_store(arguments.store) as store:
        record = RunRecord(store.find(arguments.run))
    for prefix in stream_prefixes(record) or [""]:
        replay(record, arguments.measurement, stream_prefix=prefix)
        total = len(record.rows(f"{prefix}primary"))
        count = total if arguments.measurement is None else arguments.measurement
        name = printable(f"{record.uid[:8]} {prefix.rstrip('_')}".strip())
        setup = read_setup(record, prefix)
        earlier = f", after the {setup.history.num_done} that it resumes," if setup.history else ""
        checked = "fits" if setup.settings.strategy in STORES_WEIGHTS else "weights"
        found = f"the {checked} match the stored ones" if count else "there was nothing to check"
        print(
            f"Run {name}: replayed {count} of {total} mode measurements{earlier} from the raw "
            f"readings; {found}."
        )
        if count == total:
            print(*map(printable, last_word(record, stream_prefix=prefix)), sep="\n")
