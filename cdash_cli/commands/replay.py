"""Recompute a stored correction from its raw readings, and check it against the stored weights."""

import argparse

from ..options import add_run_arguments, open_existing_store
from ..text import printable


def configure(parser: argparse.ArgumentParser) -> None:
    add_run_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from cdash_plans import replay
    from cdash_plans.correction.prefixes import stream_prefixes
    from cdash_plans.correction.replay import read_setup
    from cdash_plans.diagnosis import limits
    from cdash_plans.storage.record import RunRecord

    with open_existing_store(arguments.store) as store:
        record = RunRecord(store.find(arguments.run))
    for prefix in stream_prefixes(record) or [""]:
        correction = replay(record, arguments.measurement, stream_prefix=prefix)
        total = len(record.rows(f"{prefix}primary"))
        count = total if arguments.measurement is None else arguments.measurement
        name = printable(f"{record.uid[:8]} {prefix.rstrip('_')}".strip())
        history = read_setup(record, prefix).history
        size = correction.weights.size
        earlier = f", after the {len(history.signals)} that it resumes," if history else ""
        # Piston alone is no count of modes: auto may have found only Zernike coefficients.
        weights = f"the weights of all {size} modes" if size > 1 else "the weights"
        found = f"{weights} match the stored ones" if count else "there was nothing to check"
        print(
            f"Run {name}: replayed {count} of {total} mode measurements{earlier} from the raw "
            f"readings; {found}."
        )
        if correction.outcome:
            print(printable(correction.outcome.message))
        elif count == total:
            print(printable((record.stop or {}).get("reason", "The run is still going on.")))
        for sentence in limits(record, stream_prefix=prefix):
            print(printable(sentence))
