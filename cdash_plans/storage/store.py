"""What every store does, and the store in a folder."""

import json
import os
import re
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from filelock import FileLock

from .errors import cannot_start
from .journal import Document, JournalRun, journal_uids, read_journals
from .journal_writer import JournalWriter
from .marker import check_or_mark

if TYPE_CHECKING:
    from .catalog import EmbeddedCatalog


class Store(ABC):
    """Where runs go. Subscribe it to a RunEngine; it is also a context manager."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser().resolve()
        self._journals = self.folder / "journal"
        check_or_mark(self.folder)
        self._writer = JournalWriter(self._journals)
        self._scan_ids: dict[str, object] = {}

    def __call__(self, name: str, document: Document) -> None:
        self._writer(name, document)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getitem__(self, key: str | int) -> JournalRun:
        """As `find`: `store["last"]`, `store[-1]`, `store[12]` or `store["3fa8"]`."""
        return self.find(key)

    def __iter__(self) -> Iterator[JournalRun]:
        return iter(self.runs())

    def __contains__(self, key: str | int) -> bool:
        try:
            self.find(key)
        except LookupError:
            return False
        return True

    @property
    @abstractmethod
    def catalog(self) -> Any:
        """A databroker catalog that holds every finished run whenever it is read."""

    def runs(self) -> list[JournalRun]:
        """The runs in the journals, oldest first and unfinished ones too. Needs no catalog."""
        return read_journals(self._journals, journal_uids(self._journals))

    def find(self, key: str | int = "last") -> JournalRun:
        """A run by "last", by scan id (the latest with it) or by the start of its uid.

        As in databroker, -1 is the last run, -2 the one before it, and so on.
        """
        runs = self.runs()
        key = str(key).strip().lower()
        if not runs:
            raise LookupError(f"{self.folder} holds no runs")
        if key == "last":
            return runs[-1]
        if re.fullmatch(r"-[1-9]\d*", key):
            if -int(key) > len(runs):
                raise LookupError(f"there is no run {key}: {self.folder} holds {len(runs)}")
            return runs[int(key)]
        if numbered := [run for run in runs if str(run.start.get("scan_id")) == key]:
            return numbered[-1]
        # A short number is a mistyped scan id sooner than the start of a uid.
        could_be_uid = key and not (key.isdigit() and len(key) < 5)
        matches = [run for run in runs if could_be_uid and run.uid.lower().startswith(key)]
        if len(matches) != 1:
            problem = f"{len(matches)} uids start with" if matches else "no scan id or uid matches"
            raise LookupError(f"{problem} {key!r} in {self.folder}")
        return matches[0]

    def last_scan_id(self) -> int:
        """The highest scan id so far, for a new RunEngine to go on from."""
        # Every run asks, so each journal is read only once.
        uids = journal_uids(self._journals)
        known = self._scan_ids
        for run in read_journals(self._journals, uids - set(known)):
            known[run.uid] = run.start.get("scan_id")
        ids = map(known.get, uids)
        return max((scan_id for scan_id in ids if isinstance(scan_id, int)), default=0)

    def next_scan_id(self) -> int:
        """Reserve a scan id that no other writer of this folder gets, in any process."""
        counter = self.folder / "scan_id"
        try:
            with FileLock(counter.with_suffix(".lock")):
                reserved = counter.read_bytes() if counter.exists() else b""
                # The journals count too, since they may have been copied in.
                scan_id = max(int(reserved) if reserved.isdigit() else 0, self.last_scan_id()) + 1
                counter.write_bytes(b"%d" % scan_id)
        except OSError as error:
            raise cannot_start(self.folder, error) from error
        return scan_id

    def flush(self) -> None:
        """Write the documents that a full disk held up."""
        self._writer.flush()

    def close(self) -> None:
        self._writer.close()


class FolderStore(Store):
    """Journals and an embedded catalog, side by side in one folder."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        super().__init__(folder)
        self._catalog: EmbeddedCatalog | None = None
        self._opening = threading.Lock()

    def __repr__(self) -> str:
        return f"<Store in {self.folder}>"

    @property
    def catalog(self) -> Any:
        self.flush()
        return self.embedded_catalog().client()

    def embedded_catalog(self) -> "EmbeddedCatalog":
        # Tiled takes seconds to load, which a script that only writes need not pay.
        from .catalog import EmbeddedCatalog

        with self._opening:
            if self._catalog is None:
                self._catalog = EmbeddedCatalog(self._journals, self.folder / "catalog")
            return self._catalog

    def register(self, name: str) -> Path:
        """Make this store `databroker.catalog[name]` for this user. Returns the profile's file."""
        from tiled.profiles import paths

        if not re.fullmatch(r"[\w-][\w.-]*", name):
            raise ValueError(f"a profile's name takes letters, digits, '.', '_' and '-': {name!r}")
        tree = "cdash_plans.storage.catalog:profile_tree"
        direct = {"trees": [{"path": "/", "tree": tree, "args": {"folder": str(self.folder)}}]}
        profile = Path(paths[-1]) / f"cdash-{name}.yml"
        profile.parent.mkdir(parents=True, exist_ok=True)
        text = json.dumps({name: {"direct": direct}}, indent=2, ensure_ascii=False)
        profile.write_text(text, encoding="utf-8")
        return profile

    def close(self) -> None:
        super().close()
        with self._opening:
            if self._catalog is not None:
                self._catalog.close()
                self._catalog = None
