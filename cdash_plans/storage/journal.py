"""Reading journals: one file a run, one document a line. They are the record; all else is index."""

import logging
import os
import uuid
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from filelock import FileLock, Timeout

from .arrays import swap_in
from .codec import decode

logger = logging.getLogger(__name__)

Document = dict[str, Any]

SUFFIX = ".jsonl"
INTERRUPTED = "interrupted: the process ended before the run did"
_TAIL_BYTES = 65_536


def journal_path(folder: Path, uid: str) -> Path:
    return folder / (quote(uid, safe="").replace(".", "%2E") + SUFFIX)


def journal_uids(folder: Path) -> set[str]:
    try:
        names = os.listdir(folder)  # noqa: PTH208 - this runs before every catalog request.
    except FileNotFoundError:
        return set()
    # Names with a leading dot are what other systems leave behind when they copy a folder.
    return {unquote(n[: -len(SUFFIX)]) for n in names if n.endswith(SUFFIX) and n[0] != "."}


def writer_lock(journal: Path) -> FileLock:
    """The lock that a run's writer holds. The operating system lets go of it if that dies."""
    return FileLock(journal.with_suffix(".lock"), thread_local=False)


def is_being_written(journal: Path) -> bool:
    lock = writer_lock(journal)
    if not Path(lock.lock_file).exists():
        return False
    try:
        # Another reader may be holding it for a moment, asking the same.
        with lock.acquire(timeout=0.01, poll_interval=0.002):
            return False
    except Timeout:
        return True
    except OSError:  # A read-only folder, where nobody can be writing.
        return False


class JournalRun:
    """A stored run, read without the catalog. `replay` and `load_correction` take it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as file:
            first = _parse(file.readline())
        if first is None or first[0] != "start" or not {"uid", "time"} <= set(first[1]):
            raise ValueError(f"{path} does not begin with a start document")
        self.start = first[1]

    def __repr__(self) -> str:
        return f"<JournalRun scan_id={self.start.get('scan_id')} uid={self.uid[:8]!r}>"

    @property
    def uid(self) -> str:
        return str(self.start["uid"])

    @cached_property
    def stop(self) -> Document | None:
        """The stop document, or None while the run goes on. If its writer died, it says so."""
        if is_being_written(self.path):
            return None
        with self.path.open("rb") as file:
            file.seek(max(0, self.path.stat().st_size - _TAIL_BYTES))
            last = _parse(file.read().rstrip().rpartition(b"\n")[2])
        if last is None or last[0] != "stop":
            *_, last = self.documents()
        return last[1] if last[0] == "stop" else None

    def documents(self) -> Iterator[tuple[str, Document]]:
        """The (name, document) pairs as they were emitted. A damaged line costs only itself."""
        live = is_being_written(self.path)
        streams: dict[str, str] = {}
        counts: dict[str, int] = {}
        latest = self.start["time"]
        with self.path.open("rb") as file:
            for number, line in enumerate(file, start=1):
                if (entry := _parse(line)) is None:
                    if line.strip() and not (live and not line.endswith(b"\n")):
                        state = "damaged" if line.endswith(b"\n") else "torn"
                        logger.warning("%s: line %d is %s, and skipped.", self.path, number, state)
                    continue
                name, document = entry
                if name == "descriptor":
                    streams[document["uid"]] = document["name"]
                elif name in ("event", "event_page"):
                    if (stream := streams.get(document["descriptor"])) is None:
                        continue
                    if name == "event" and not swap_in(document, self.path):
                        continue
                    times = [document["time"]] if name == "event" else document["time"]
                    counts[stream] = counts.get(stream, 0) + len(times)
                    latest = max(times, default=latest)
                yield name, document
                if name == "stop":
                    return
        if not live:
            yield (
                "stop",
                {
                    "uid": str(uuid.uuid5(uuid.NAMESPACE_OID, self.uid)),
                    "run_start": self.uid,
                    "time": latest,
                    "exit_status": "abort",
                    "reason": INTERRUPTED,
                    "num_events": counts,
                },
            )


def find_journal(folder: Path, uid: str) -> JournalRun | None:
    """The run of `uid`, if `folder` has a readable journal of it."""
    try:
        return JournalRun(journal_path(folder, uid))
    except (OSError, ValueError):
        return None


def read_journals(folder: Path, uids: set[str]) -> list[JournalRun]:
    """The runs of `uids`, oldest first. An unreadable journal is reported and left alone."""
    runs = []
    for uid in uids:
        path = journal_path(folder, uid)
        try:
            run = JournalRun(path)
        except (OSError, ValueError) as error:
            if not is_being_written(path):
                logger.warning("A journal is left out: %s", error)
            continue
        if run.uid == uid:
            runs.append(run)
        else:
            logger.warning("%s is left out: rename it to %s%s", path, run.uid, SUFFIX)
    return sorted(runs, key=lambda run: run.start["time"])


_EVENT = {"descriptor", "data", "time"}
_NEEDED = {"descriptor": {"uid", "name"}, "event": _EVENT, "event_page": _EVENT}


def _parse(line: bytes) -> tuple[str, Document] | None:
    try:
        entry = decode(line.decode("utf-8-sig"))
    except (ValueError, RecursionError):
        return None
    match entry:
        case {"name": str(name), "doc": dict(document)}:
            return (name, document) if _NEEDED.get(name, set()) <= document.keys() else None
    return None
