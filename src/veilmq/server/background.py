"""Runs the server on a thread of the calling process, for demos and tests."""

import asyncio
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, AbstractContextManager, contextmanager
from threading import Thread

from veilmq.config.settings import Settings
from veilmq.server.app import Server, T, run, serving


def running(settings: Settings) -> AbstractContextManager[Server]:
    return on_a_thread(serving(settings))


@contextmanager
def on_a_thread(serving: AbstractAsyncContextManager[T]) -> Iterator[T]:
    started: Future[T] = Future()
    stop: Future[None] = Future()

    async def serve() -> None:
        try:
            async with serving as server:
                started.set_result(server)
                await asyncio.wrap_future(stop)
        except Exception as error:
            if started.done():
                raise
            started.set_exception(error)

    thread = Thread(target=lambda: run(serve()), name="veilmq-server", daemon=True)
    thread.start()
    try:
        yield started.result()
    finally:
        stop.set_result(None)
        thread.join()
