"""Python's collector of cycles, which would take a tenth of the time spent on tracing."""

import contextlib
import gc
import threading
from collections.abc import Iterator

_ALLOCATIONS = 100_000


@contextlib.contextmanager
def fewer_collections() -> Iterator[None]:
    """Tracing and plotting make many objects, and few cycles. Only the main thread changes this."""
    usual = gc.get_threshold()[0]
    if threading.current_thread() is not threading.main_thread() or not 0 < usual < _ALLOCATIONS:
        yield
        return
    gc.set_threshold(_ALLOCATIONS)
    try:
        yield
    finally:
        gc.set_threshold(usual)
