"""Writing journals. Each document reaches the operating system before the plan goes on."""

import contextlib
import logging
import os
import tempfile
import threading
from pathlib import Path
from typing import Any

from .arrays import ArrayFiles
from .codec import encode_document
from .errors import cannot_start
from .journal import Document, journal_path, writer_lock

logger = logging.getLogger(__name__)


class JournalWriter:
    """A Bluesky callback that sorts documents into the journals of their runs.

    A run that cannot be stored is refused at its start. If the disk fails later, the run goes on,
    since its sample may not come back: documents wait in memory until writing works again.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._lock = threading.Lock()
        self._by_uid: dict[str, _OpenJournal] = {}
        self._unfinished: list[_OpenJournal] = []

    @property
    def busy(self) -> bool:
        """Whether a run is open."""
        return bool(self._by_uid)

    def __call__(self, name: str, document: Document) -> None:
        with self._lock:
            if name == "start":
                self._begin(document["uid"], encode_document(name, document) + b"\n")
            elif journal := self._journal_of(document):
                stored = journal.arrays.swap_out(document) if name == "event" else document
                journal.append(encode_document(name, stored) + b"\n")
                if name in ("descriptor", "resource", "stream_resource"):
                    self._by_uid[document["uid"]] = journal
                elif name == "stop":
                    self._end(journal)

    def flush(self) -> None:
        """Try again to write what a failing disk held up."""
        with self._lock:
            self._unfinished = [journal for journal in self._unfinished if not journal.finish()]

    def close(self) -> None:
        """Let go of every journal. A run that is still open then counts as interrupted."""
        with self._lock:
            for journal in set(self._by_uid.values()):
                self._end(journal)
            for journal in self._unfinished:
                journal.finish()
                journal.release()
            self._unfinished.clear()

    def _journal_of(self, document: Document) -> "_OpenJournal | None":
        for key in ("descriptor", "run_start", "resource"):
            if key in document:
                return self._by_uid.get(document[key])
        # Old resource documents do not name their run.
        return next(reversed(self._by_uid.values()), None)

    def _begin(self, uid: str, line: bytes) -> None:
        path = journal_path(self.folder, uid)
        if path.exists():
            logger.warning("Run %s is in the store already, and is not written again.", uid)
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._by_uid[uid] = _OpenJournal(path, line)
        except OSError as error:
            raise cannot_start(self.folder, error) from error

    def _end(self, journal: "_OpenJournal") -> None:
        self._by_uid = {uid: other for uid, other in self._by_uid.items() if other is not journal}
        self._unfinished = [other for other in self._unfinished if not other.finish()]
        if not journal.finish():
            journal.rescue()
            self._unfinished.append(journal)


class _OpenJournal:
    def __init__(self, path: Path, first_line: bytes) -> None:
        self._path = path
        self.arrays = ArrayFiles(path)
        self._backlog = bytearray(first_line)
        self._failing = False
        self._held = contextlib.ExitStack()
        lock = writer_lock(path)
        try:
            self._held.callback(_remove, lock.lock_file)
            self._held.enter_context(lock.acquire(timeout=5))
            self._file = self._held.enter_context(path.open("xb", buffering=0))
            try:
                self._write()
            except OSError:
                self._file.close()
                _remove(path)
                raise
        except OSError:
            self.release()
            raise

    def append(self, line: bytes) -> None:
        self._backlog += line
        try:
            self._write()
        except OSError as error:
            if not self._failing:
                logger.error(
                    "Cannot write %s: %s. The run goes on, and its documents wait in memory.",
                    self._path,
                    error.strerror or error,
                )
            self._failing = True
        else:
            if self._failing:
                logger.warning("%s has caught up; nothing was lost.", self._path)
            self._failing = False

    def finish(self) -> bool:
        """Close the file if all is written, and say whether it is."""
        self.append(b"")
        if self._backlog:
            return False
        try:
            self.arrays.sync()
            os.fsync(self._file.fileno())
        except OSError as error:
            logger.error("%s may not have reached the disk: %s", self._path, error)
        self.release()
        return True

    def rescue(self) -> None:
        """Put a whole copy among the temporary files, which may be on another disk."""
        try:
            copy = Path(tempfile.mkdtemp(prefix="cdash-rescue-")) / self._path.name
            copy.write_bytes(self._path.read_bytes() + self._backlog)
        except OSError:
            where = "The rest is only in memory"
        else:
            where = f"A whole copy is in {copy}"
        logger.error(
            "%s is incomplete. %s. Free some space and call the store's flush().", self._path, where
        )

    def release(self) -> None:
        self._held.close()

    def _write(self) -> None:
        while self._backlog:
            del self._backlog[: self._file.write(self._backlog)]


def _remove(path: Any) -> None:
    with contextlib.suppress(OSError):
        Path(path).unlink()
