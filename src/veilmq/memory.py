"""Returns to the system the memory that a large request has left free."""

import asyncio
import ctypes
from contextlib import suppress


def give_back_soon() -> None:
    """Returns free heap memory to the system a moment later, when a large request's objects are gone."""
    loop = asyncio.get_running_loop()
    loop.call_later(0.01, loop.run_in_executor, None, _trim)


def _trim() -> None:
    with suppress(OSError, AttributeError):  # Only glibc has this, or needs it.
        ctypes.CDLL(None).malloc_trim(0)
