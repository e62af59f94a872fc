"""Checks that connections are freed with no help from the cyclic collector."""

import gc
from collections import Counter
from contextlib import contextmanager

from tests.support.waiting import eventually
from veilmq.gate.gate import Gate
from veilmq.transport.coalescing import CoalescingProtocol

_PACKAGES = ("veilmq.", "websockets.", "ssl.", "uvloop.", "asyncio.", "_asyncio.")


@contextmanager
def leaving_no_cycles(rounds):
    """The server's other work leaves a few cycles too, so only what every round left counts."""
    gc.disable()
    gc.freeze()
    try:
        yield
        eventually(
            lambda: not [one for one in gc.get_objects() if issubclass(type(one), Gate | CoalescingProtocol)]
        )
        gc.set_debug(gc.DEBUG_SAVEALL)
        gc.collect()
        left = Counter(f"{type(one).__module__}.{type(one).__qualname__}" for one in gc.garbage)
        leaked = [name for name, count in left.items() if count >= rounds and name.startswith(_PACKAGES)]
        assert not leaked, leaked
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.unfreeze()
        gc.enable()
