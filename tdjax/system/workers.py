"""Work on every core, while the caller stays free to hear Ctrl-C."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import TypeVar

import jax

from tdjax.numerics.flags import NumericalFlags, batch_mode, default_device
from tdjax.numerics.precision import full_precision

Item = TypeVar("Item")
Value = TypeVar("Value")


def in_threads(
    work: Callable[[Item], Value], items: Iterable[Item], workers: int
) -> Iterator[tuple[Item, Value]]:
    """Each item with `work(item)`, in the order that they end. Only a few are begun ahead.

    With no workers, the caller's thread does the work, under its own flags.
    """
    if not workers:
        yield from ((item, work(item)) for item in items)
        return
    call, waiting, running = _with_these_flags(work), iter(items), set()
    with _pool(workers) as pool:
        while True:
            more = itertools.islice(waiting, 2 * workers - len(running))
            running |= {pool.submit(call, item) for item in more}
            if not running:
                return
            ended, running = wait(running, 0.2, FIRST_COMPLETED)
            yield from (future.result() for future in ended)


@contextlib.contextmanager
def in_background(jobs: Iterable[Callable[[], object]], workers: int) -> Iterator[None]:
    """Get ahead with jobs that fill caches. One that fails will fail again when it is needed."""
    with _pool(workers) as pool:
        for job in jobs:
            pool.submit(_with_these_flags(lambda job: job()), job)
        yield


@contextlib.contextmanager
def _pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    pool = ThreadPoolExecutor(workers)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _with_these_flags(work: Callable[[Item], Value]) -> Callable[[Item], tuple[Item, Value]]:
    """JAX's settings hold for one thread, so a worker must take over the caller's."""
    flags, device = NumericalFlags.current(), default_device()

    def call(item: Item) -> tuple[Item, Value]:
        with flags.applied(), jax.default_device(device), batch_mode(), full_precision():
            return item, work(item)

    return call
