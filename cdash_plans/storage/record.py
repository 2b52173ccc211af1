"""A run's documents, sorted into streams."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from event_model import unpack_event_page
from numpy.typing import NDArray

from .errors import require_known_format
from .journal import Document

# Keys of a start document that Bluesky or our plans write.
_OURS = frozenset(
    {"uid", "time", "scan_id", "versions", "plan_type", "plan_name", "plan_args", "detectors"}
    | {"motors", "hints", "num_points", "cdash_version", "format_version", "resumes"}
)


class RunRecord:
    """Reads a run from any catalog or store, or its (name, document) pairs."""

    def __init__(self, run: Any) -> None:
        self.start: Document = {}
        self.stop: Document | None = None
        self.descriptors: dict[str, Document] = {}
        self._events: dict[str, dict[int, Document]] = {}
        self._events_by_descriptor: dict[str, dict[int, Document]] = {}
        for name, document in documents_of(run):
            self.add(name, document)
        if not self.start:
            raise ValueError("these documents hold no run")

    def add(self, name: str, document: Any) -> None:
        """Take in the run's next document."""
        if name == "start":
            if self.start:
                raise ValueError("these documents hold more than one run")
            self.start = dict(document)
            require_known_format(f"run {self.uid[:8]}", document.get("format_version", 1))
        elif name == "descriptor":
            self.descriptors.setdefault(document["name"], document)
            events = self._events.setdefault(document["name"], {})
            self._events_by_descriptor[document["uid"]] = events
        elif name in ("event", "event_page"):
            for event in [document] if name == "event" else unpack_event_page(document):
                events = self._events_by_descriptor[event["descriptor"]]
                events[event["seq_num"]] = {**event, "data": _with_nan(event["data"])}
        elif name == "stop":
            self.stop = dict(document)

    @staticmethod
    def of(run: Any) -> "RunRecord":
        return run if isinstance(run, RunRecord) else RunRecord(run)

    @property
    def uid(self) -> str:
        return str(self.start["uid"])

    @property
    def user_metadata(self) -> Document:
        return user_metadata(self.start)

    def rows(self, stream: str) -> list[Document]:
        """The data of each event in `stream`; none if there is no such stream."""
        return [event["data"] for _, event in sorted(self._events.get(stream, {}).items())]

    def timestamps(self, stream: str, name: str) -> NDArray[np.float64]:
        """When each value of a column was taken, by its device's clock."""
        events = sorted(self._events.get(stream, {}).items())
        return np.array([event["timestamps"][name] for _, event in events])

    def column(self, stream: str, name: str) -> NDArray[Any]:
        return np.array([row[name] for row in self.rows(stream)])

    def configuration(self, device: str, stream: str = "setup") -> Document:
        """What `stream` recorded of a device's configuration, with its name taken off the keys."""
        recorded = self.descriptors.get(stream, {}).get("configuration", {}).get(device, {})
        return {key[len(device) + 1 :]: value for key, value in recorded.get("data", {}).items()}


def documents_of(run: Any) -> Iterable[tuple[str, Document]]:
    documents = run.documents() if hasattr(run, "documents") else run
    if isinstance(documents, str | bytes | dict) or not isinstance(documents, Iterable):
        raise TypeError(
            "run must be a run, such as store.catalog[-1], or its documents, "
            f"not {type(run).__name__}"
        )
    return documents


def with_row_times(documents: Iterable[tuple[str, Document]]) -> list[tuple[str, Document]]:
    """The documents, with each row of our pages dated by its readings and not by its page."""
    ours: dict[str, Document] = {}
    dated = []
    for name, document in documents:
        if name == "descriptor":
            if any(each.startswith("cdash_") for each in document.get("object_keys", ())):
                document = ours[document["uid"]] = dict(document)
        elif name == "event_page" and (descriptor := ours.get(document["descriptor"])):
            times = list(map(max, zip(*document["timestamps"].values(), strict=True)))
            document = {**document, "time": times}
            # Tiled gives documents back by their times, and no row may come before its descriptor.
            descriptor["time"] = min([descriptor["time"], *times])
        dated.append((name, document))
    return dated


def user_metadata(start: Document) -> Document:
    return {key: value for key, value in start.items() if key not in _OURS}


def _with_nan(data: Document) -> Document:
    """`data` with NaN wherever Tiled has put None for it."""
    return {key: math.nan if value is None else value for key, value in data.items()}
