"""Cutting a long loop into calls that are short enough for Ctrl-C to be heard between them."""

import time
from collections.abc import Iterator

_SECONDS = 0.25
_GROWTH = 16


class Pace:
    """How many steps one call of a compiled loop may take, as learned by timing its calls.

    What a step costs cannot be known beforehand, as it may hold a loop or a user's callback. The
    cuts never change a result.

    Args:
        multiple: every call but the last takes a multiple of this many steps.
    """

    def __init__(self, multiple: int = 1) -> None:
        self._multiple = self._steps = multiple

    def stretches(self, total: int) -> Iterator[tuple[int, int]]:
        """The first step and the number of steps of each call.

        The caller must wait for a call that takes fewer steps than `total`, before it goes on.
        """
        done = 0
        while done < total:
            count, began = min(self._steps, total - done), time.perf_counter()
            yield done, count
            done, seconds = done + count, time.perf_counter() - began
            if seconds > _SECONDS or count == self._steps < total:
                steps = int(count * min(_GROWTH, _SECONDS / max(seconds, 1e-9)))
                self._steps = max(1, steps // self._multiple) * self._multiple
