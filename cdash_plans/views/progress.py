"""A progress bar."""

from typing import Any, TextIO

from tqdm import tqdm


class Progress:
    """A Bluesky callback: a bar over a run's `primary` events, then the run's last word."""

    def __init__(self, file: TextIO | None = None) -> None:
        self._file = file
        self._bar: Any = None
        self._primary: set[str] = set()

    def __call__(self, name: str, document: dict[str, Any]) -> None:
        if name == "start":
            self._close()
            self._bar = tqdm(
                desc=str(document.get("plan_name", "")),
                total=document.get("num_points"),
                unit=" points",
                file=self._file,
                mininterval=0.25,
            )
        elif self._bar is None:
            return
        elif name == "descriptor" and document["name"] == "primary":
            self._primary.add(document["uid"])
        elif name == "event" and document["descriptor"] in self._primary:
            if isinstance(signal := document["data"].get("signal"), float):
                self._bar.set_postfix_str(f"signal {signal:.5g}", refresh=False)
            self._bar.update()
        elif name == "stop":
            self._close()
            if reason := document.get("reason"):
                print(reason, file=self._file)

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
        self._primary.clear()
