"""The network between one gateway and its store, and the ways in which it fails."""

import asyncio
from contextlib import suppress
from threading import Thread

from tests.support.waiting import DEADLINE
from tools.cluster.processes import HOST


class Relay:
    def __init__(self, store_url, store_port):
        self._target = store_port
        self._loop = asyncio.new_event_loop()
        self._thread = Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._passing = asyncio.Event()
        self._passing.set()
        self._refusing = False
        self._links = {}
        """For each connection from the gateway, the one to the store."""
        self._stranded = set()
        self.loses_notifications = False
        self.notifications_lost = 0
        self._server = self._run(asyncio.start_server(self._join, HOST, 0))
        port = self._server.sockets[0].getsockname()[1]
        self.url = store_url.replace(f":{store_port}/", f":{port}/")

    def cut(self):
        """Both sides see their connections end, and new ones end at once."""
        self._do(self._break, False)

    def strand(self):
        """The same, but the store never hears of it, as when a machine loses its power."""
        self._do(self._break, True)

    def silence(self):
        """Nothing passes and nothing ends. What was sent meanwhile arrives after `mend`."""
        self._do(self._passing.clear)

    def mend(self):
        self._refusing = False
        self._do(self._passing.set)

    def close(self):
        self._run(self._close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(DEADLINE)

    def _do(self, action, *arguments):
        async def act():
            action(*arguments)

        self._run(act())

    def _break(self, unnoticed):
        self._refusing = True
        for to_gateway, to_store in self._links.items():
            if unnoticed:
                self._stranded.add(to_store)
            to_gateway.transport.abort()

    async def _close(self):
        self._server.close()
        self._break(False)
        self._passing.set()
        for to_store in self._stranded:
            to_store.transport.abort()
        await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()})

    async def _join(self, from_gateway, to_gateway):
        with suppress(OSError):
            from_store, to_store = await asyncio.open_connection(HOST, self._target)
            self._links[to_gateway] = to_store
            if self._refusing:
                to_gateway.transport.abort()
            await asyncio.gather(self._pass(from_gateway, to_store), self._pass(from_store, to_gateway))
            del self._links[to_gateway]
        to_gateway.transport.abort()

    async def _pass(self, source, sink):
        with suppress(OSError):
            while data := await source.read(1 << 16):
                await self._passing.wait()
                if self.loses_notifications and data.startswith(b"A\0\0\0"):  # A NotificationResponse.
                    self.notifications_lost += 1
                elif not sink.is_closing():
                    sink.write(data)
        await self._passing.wait()
        if sink not in self._stranded:
            sink.close()
