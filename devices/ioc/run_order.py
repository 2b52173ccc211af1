"""Keeps the requests of a client's old run, such as a late clean-up, out of its next run."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

_CLIENTS_REMEMBERED = 64


class RunOrder:
    """A client that gave up on a silent IOC may have requests under way as it begins anew."""

    def __init__(self) -> None:
        self._latest: dict[str, int] = {}
        self._under_way: dict[asyncio.Event, tuple[str, int]] = {}

    @contextlib.asynccontextmanager
    async def turn(self, client: str, run: int) -> AsyncIterator[None]:
        """Refuse a request of an older run, and wait until such requests have ended."""
        if run < self._latest.get(client, 0):
            raise RuntimeError("this request is of a run that has ended")
        self._latest.pop(client, None)
        self._latest[client] = run
        if len(self._latest) > _CLIENTS_REMEMBERED:
            del self._latest[next(iter(self._latest))]
        for earlier, (whose, its_run) in list(self._under_way.items()):
            if whose == client and its_run < run:
                await earlier.wait()
        ended = asyncio.Event()
        self._under_way[ended] = client, run
        try:
            yield
        finally:
            del self._under_way[ended]
            ended.set()
