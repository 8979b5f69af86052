"""Work on every core, while the caller stays free to hear Ctrl-C."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import TypeVar

import jax

from tdjax.core.precision import full_precision

Item = TypeVar("Item")
Value = TypeVar("Value")


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    work: Callable[[Item], Value], items: Iterable[Item], workers: int
) -> Iterator[tuple[Item, Value]]:
    """Each item with `work(item)`, in the order that they end. Only a few are begun ahead."""
    # JAX's context managers hold for one thread, so carry over those that decide a result.
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]

    def call(item: Item) -> tuple[Item, Value]:
        with jax.enable_x64(x64), jax.default_device(device), full_precision():
            return item, work(item)

    pool, waiting, running = ThreadPoolExecutor(workers), iter(items), set()
    try:
        while True:
            more = itertools.islice(waiting, 2 * workers - len(running))
            running |= {pool.submit(call, item) for item in more}
            if not running:
                return
            ended, running = wait(running, 0.2, FIRST_COMPLETED)
            yield from (future.result() for future in ended)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
