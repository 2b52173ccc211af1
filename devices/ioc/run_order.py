"""Keeps a client's requests in order, so that a late clean-up cannot undo what follows it."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

_CLIENTS_REMEMBERED = 64


class RunOrder:
    """Orders the requests of a client that gave up on a silent IOC and has begun a new run."""

    def __init__(self) -> None:
        self._latest: dict[str, int] = {}
        self._under_way: dict[asyncio.Event, tuple[str, int, str]] = {}

    @contextlib.asynccontextmanager
    async def turn(self, client: str, run: int, channel: str) -> AsyncIterator[None]:
        """Refuse a request of an older run. Wait for those, and for the channel's earlier ones."""
        if run < self._latest.get(client, 0):
            raise RuntimeError("this request is of a run that has ended")
        self._latest.pop(client, None)
        self._latest[client] = run
        if len(self._latest) > _CLIENTS_REMEMBERED:
            del self._latest[next(iter(self._latest))]
        under_way = dict(self._under_way)
        ended = asyncio.Event()
        self._under_way[ended] = client, run, channel
        try:
            for earlier, (whose, its_run, its_channel) in under_way.items():
                if whose == client and (its_run < run or its_channel == channel):
                    await earlier.wait()
            yield
        finally:
            del self._under_way[ended]
            ended.set()
