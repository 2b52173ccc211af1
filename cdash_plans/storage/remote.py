"""The store on a Tiled server: journals in a local spool folder, uploaded between runs."""

import atexit
import hashlib
import logging
import os
import re
import threading
import time
import weakref
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

from filelock import FileLock, Timeout
from tiled.client import Context, from_context
from tiled.queries import KeyPresent

from ..hooks import require_hooks
from .errors import StoreError
from .ingest import ingest, structure_clients
from .journal import Document, JournalRun, find_journal, journal_path, journal_uids, read_journals
from .store import Store

logger = logging.getLogger(__name__)

_ATTEMPTS = 3
_RETRY_PERIOD = 5.0
_LONGEST_RETRY_PERIOD = 600.0
_REQUEST_TIMEOUT = 30.0
_HANDSHAKE_TIMEOUT = 5.0
_CLOSING_PATIENCE = 60.0

_stores: "weakref.WeakSet[RemoteStore]" = weakref.WeakSet()


class _Unreachable(StoreError):
    """The server is down, slow or out of order. Later it may not be."""


class _Wanted(StoreError):
    """An upload that waits for a run to end gives way to one that a reader needs now."""


class RemoteStore(Store):
    """A store on a Tiled server. No run waits for the server, and each reaches it only once."""

    def __init__(
        self, url: str, api_key: str | None = None, spool: str | os.PathLike[str] | None = None
    ) -> None:
        self.url, key_in_url = _split_key(url)
        self._api, self._path = _split_path(self.url)
        self._api_key = api_key or key_in_url or os.environ.get("TILED_API_KEY")
        if self._api_key and not re.fullmatch(r"[!-~]+", self._api_key):
            raise StoreError("the API key holds a space, a line break or a character beyond ASCII")
        self._closed = False
        self._complaint = ""
        self._reader: Any = None
        try:
            self._connect(lambda: None, _HANDSHAKE_TIMEOUT).context.close()
        except _Unreachable as error:
            self._complain(error)
        name = re.sub(r"[^\w.-]+", "-", self.url.partition("://")[2])[:60]
        digest = hashlib.sha256(self.url.encode()).hexdigest()[:8]
        spools = Path(spool or os.environ.get("CDASH_SPOOL") or "~/.cdash/spool")
        super().__init__(spools / f"{name}-{digest}")
        self._receipts = self.folder / "uploaded"
        # For each run that the server would not take: when to try again, and how long that is.
        self._refused: dict[str, tuple[float, float]] = {}
        self._wake = threading.Event()
        self._closing = False
        _stores.add(self)
        self._uploader = threading.Thread(target=self._work, name="upload", daemon=True)
        self._uploader.start()
        atexit.register(self.close)

    def __repr__(self) -> str:
        return f"<Store at {self.url}>"

    def __call__(self, name: str, document: Document) -> None:
        super().__call__(name, document)
        if name == "stop":
            self._wake.set()

    @property
    def catalog(self) -> Any:
        self.flush()
        self._connect(lambda: None, _HANDSHAKE_TIMEOUT).context.close()
        if self._reader is None:
            context = Context(self._api, api_key=self._api_key)
            context.find_journal = partial(find_journal, self._journals)
            self._reader = from_context(context, structure_clients(), self._path)
            # A catalog that was kept must not give an older run as the last.
            context.http_client.event_hooks["request"].append(lambda _: self._upload_now())
        # A run without a stop is still on its way, from here or from another microscope.
        return self._reader.search(KeyPresent("stop.exit_status")).sort(("start.time", 1))

    def pending(self) -> list[JournalRun]:
        """The finished runs that the server does not have yet."""
        waiting = journal_uids(self._journals) - journal_uids(self._receipts)
        return [run for run in read_journals(self._journals, waiting) if run.stop is not None]

    def close(self) -> None:
        """Upload what is left, if the server answers. The next `open_store` does the rest."""
        atexit.unregister(self.close)
        super().close()
        self._closing = True
        self._wake.set()
        self._uploader.join(0 if _a_run_is_open() else _CLOSING_PATIENCE)
        if not self._closed and (left := len(self.pending())):
            runs = "1 run waits" if left == 1 else f"{left} runs wait"
            logger.warning("%s in %s to be uploaded to %s.", runs, self.folder, self.url)
        self._closed = True
        if self._reader is not None:
            self._reader.context.close()
            self._reader = None

    def _work(self) -> None:
        while True:
            last_round = self._closing
            self._wake.clear()
            try:
                if last_round:
                    self._upload_now(self._wait_for_quiet, _CLOSING_PATIENCE)
                elif not _a_run_is_open():
                    self._upload(self._wait_for_quiet, patience=0)
            except (Timeout, _Wanted):
                pass  # Another thread or process is uploading from this spool.
            except Exception as error:
                self._complain(error)
            if last_round:
                return
            self._wake.wait(_RETRY_PERIOD)

    def _upload_now(self, between: Callable[[], None] = lambda: None, patience: float = -1) -> None:
        """Take over from an upload, in any process, that an open run holds up."""
        if self._due():
            with FileLock(self.folder / "wanted.lock", timeout=patience):
                self._upload(between, patience)

    def _upload(self, between: Callable[[], None], patience: float) -> None:
        if not self._due():
            return
        with FileLock(self.folder / "upload.lock", timeout=patience):
            for run in self._due():
                self._upload_run(run, between)
        if self._complaint:
            logger.warning("%s answers again.", self.url)
            self._complaint = ""

    def _due(self) -> list[JournalRun]:
        now = time.monotonic()
        return [run for run in self.pending() if self._refused.get(run.uid, (now,))[0] <= now]

    def _upload_run(self, run: JournalRun, between: Callable[[], None]) -> None:
        # On PostgreSQL, two microscopes that create the same table at once make one upload fail.
        for _ in range(_ATTEMPTS):
            catalog = self._connect(between, _REQUEST_TIMEOUT)
            try:
                ingest(catalog, run, between)
            except Exception as error:
                # Tiled's writer wraps what goes wrong beneath it.
                if ours := _store_error_behind(error):
                    raise ours from None
                problem = self._redact(error)
            else:
                self._receipts.mkdir(exist_ok=True)
                journal_path(self._receipts, run.uid).touch()
                return
            finally:
                catalog.context.close()
        if run.uid in self._refused:
            period = min(2 * self._refused[run.uid][1], _LONGEST_RETRY_PERIOD)
        else:
            period = _RETRY_PERIOD
            message = "Run %s is safe in %s, but %s cannot take it, and lacks it until it can: %s"
            logger.error(message, run.uid[:8], run.path, self.url, problem)
        self._refused[run.uid] = time.monotonic() + period, period

    def _wait_for_quiet(self) -> None:
        """Wait until no run is open, since Tiled's client holds the GIL and would slow it."""
        while _a_run_is_open() and not self._closed:
            try:
                with FileLock(self.folder / "wanted.lock", timeout=0):
                    pass
            except Timeout:
                raise _Wanted from None
            time.sleep(0.2)
        if self._closed:
            raise StoreError("the store was closed")

    def _connect(self, before_request: Callable[[], None], timeout: float) -> Any:
        failures: list[Exception] = []

        def send_once(send: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
            # Tiled's writer passes over some errors, and must not go on to finish such a run.
            if not failures:
                try:
                    before_request()
                    response = send(*arguments, **options)
                except StoreError as error:
                    failures.append(error)
                except Exception as error:
                    failure = _Unreachable(f"{self.url} does not answer: {self._redact(error)}")
                    failures.append(failure)
                else:
                    if (problem := self._problem_with(response.status_code)) is None:
                        return response
                    failures.append(problem)
            raise failures[0]

        try:
            context = _context_class(send_once)(self._api, api_key=self._api_key, timeout=timeout)
            require_hooks("tiled", context, "sends_once")
            if context.server_info.authentication.required and not self._api_key:
                raise StoreError(f"{self.url} needs an API key: set TILED_API_KEY")
            return from_context(context, node_path_parts=self._path)
        except (StoreError, ImportError):
            raise
        except Exception as error:
            if failures:
                raise _Unreachable(f"{self.url} is out of order: {failures[0]}") from None
            raise StoreError(f"{self.url} is no Tiled catalog: {self._redact(error)}") from None

    def _problem_with(self, status: int) -> Exception | None:
        if status >= 502 or status == 429:
            return _Unreachable(f"{self.url} is unavailable ({status})")
        if status in (401, 403):
            return StoreError(f"{self.url} refuses the API key, or it lacks a scope")
        return RuntimeError(f"the server failed ({status})") if status >= 500 else None

    def _complain(self, error: Exception) -> None:
        if not self._complaint and not self._closed:
            self._complaint = self._redact(error).rstrip(".")
            logger.warning("%s. Runs are kept here, and uploaded later.", self._complaint)

    def _redact(self, error: Exception) -> str:
        return str(error).replace(self._api_key, "***") if self._api_key else str(error)


def _a_run_is_open() -> bool:
    return any(store._writer.busy for store in list(_stores))


def _context_class(send_once: Callable[..., Any]) -> Any:
    """A Tiled context whose requests go through `send_once`.

    Left alone, Tiled repeats a failed request for most of a minute, and a repeated append could
    store its rows twice.
    """

    class Guarded(Context):
        def __setattr__(self, name: str, value: Any) -> None:
            if name == "http_client":
                send = value.send
                value.send = lambda *arguments, **options: send_once(send, *arguments, **options)
                self.sends_once = True
            super().__setattr__(name, value)

    return Guarded


def _store_error_behind(error: BaseException | None) -> StoreError | None:
    while error is not None and not isinstance(error, StoreError):
        error = error.__cause__ or error.__context__
    return error


def _split_key(url: str) -> tuple[str, str | None]:
    """The URL without secrets, and the key that Tiled's own links carry in their query."""
    parts = urlsplit(url.strip())
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise StoreError("a store's URL must start with http:// or https:// and name a host")
    if "@" in parts.netloc:
        raise StoreError("a store's URL takes no user or password: set TILED_API_KEY")
    key = parse_qs(parts.query).get("api_key", [None])[0]
    return f"{parts.scheme}://{parts.netloc}{parts.path.rstrip('/')}", key


def _split_path(url: str) -> tuple[str, list[str]]:
    """The root of the server's API, and the path to a catalog below it."""
    match = re.fullmatch(r"(\w+://[^/]+.*?)(?:/api(?:/v1)?)?(?:/metadata(/.*)?)?", url)
    assert match is not None
    return f"{match[1]}/api/v1", [part for part in (match[2] or "").split("/") if part]
