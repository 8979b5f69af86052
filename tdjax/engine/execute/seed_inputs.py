"""Setting up the problem of each seed. A study does that once, and not once for each learner."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from tdjax.core.errors import InputError
from tdjax.engine.program.batch import SEED
from tdjax.engine.trace.seed_setup import SeedInputs, SeedSetup, stacked
from tdjax.engine.trace.traced_sweep import Places, TracedSweep
from tdjax.numerics.flags import NumericalFlags
from tdjax.numerics.keys import is_key
from tdjax.system.memory import SMALLER_PROBLEM, bytes_needed, check_room
from tdjax.tracing.cache import cached, clear_with_jax
from tdjax.tracing.digest import digest
from tdjax.tracing.xla import quick_jit

_MOST_BYTES = 48 * 2**20
_kept: OrderedDict[Hashable, list[ArrayLike]] = OrderedDict()
_kept_bytes = 0
_lock = threading.Lock()


class InputMaker:
    """Makes the inputs of a sweep's tasks. What no seed or setting changes is made once."""

    def __init__(self, traced: TracedSweep, setup: SeedSetup) -> None:
        self._traced, self._setup, self._digests = traced, setup, dict[int, str]()
        self._shared = self._arrays(0, [[0]] * len(traced.shape))

    def __call__(self, places: Places) -> SeedInputs:
        values = dict(self._shared)
        for axes in self._setup.slots.keys() - {0}:
            values |= self._arrays(axes, places)
        inputs = self._setup.assemble(values)
        self._check_defined(inputs[1], places)
        return inputs

    def _arrays(self, axes: int, places: Places) -> dict[int, ArrayLike]:
        def at(axes: int, position: tuple[int, ...]) -> Sequence[ArrayLike]:
            slots, where = (
                self._setup.slots.get(axes, ()),
                [some[n] for some, n in zip(places, position)],
            )
            seeds = places[-1] if axes & SEED else [0]
            each = [self._of_one_run(axes, slots, [*where, seed]) for seed in seeds]
            return [stacked(column, (len(seeds),) * (axes & SEED)) for column in zip(*each)]

        return jax.device_put(self._setup.arrays(axes, tuple(map(len, places)), at))

    def _of_one_run(
        self, axes: int, slots: tuple[int, ...], position: list[int]
    ) -> list[ArrayLike]:
        traced, program = self._traced, self._setup.program
        problem = traced.spec.problem_at([own[n] for own, n in zip(traced.places, position)])
        seed = traced.spec.seeds[position[-1]] if axes & SEED else np.uint32(0)
        given = [*jax.tree.leaves((problem, traced.weights)), seed]
        computed = tuple(slot for slot in slots if slot >= len(given))
        outputs = tuple(slot for slot in self._setup.together or slots if slot >= len(given))

        def build() -> jax.stages.Compiled:
            # One seed at a time, so that one compiled program serves any number of them.
            compiled = quick_jit(self._setup.function_for(outputs)).lower(*given).compile()
            subject = f"Setting up this {problem._name}"
            check_room(subject, bytes_needed(compiled), SMALLER_PROBLEM)
            return compiled

        def compute() -> list[ArrayLike]:
            # Reading the result of a computation that has failed would wait for ever. This raises.
            compiled = cached(("set up", program.fingerprint, outputs), build)
            found = dict(zip(outputs, jax.block_until_ready(compiled(*given))))
            arrays = (found[slot] for slot in computed)
            return [each if is_key(each) or not axes else np.asarray(each) for each in arrays]

        if not computed or problem.recorded_steps:
            found = compute() if computed else []
        else:
            if id(problem) not in self._digests:
                self._digests[id(problem)] = digest(given[:-1])
            name = (program.fingerprint, computed, self._digests[id(problem)], int(seed))
            found = _remembered((*name, NumericalFlags.current()), compute)
        values = dict(enumerate(given)) | dict(zip(computed, found))
        return [values[slot] for slot in slots]

    def _check_defined(self, prepared: list[Array], places: Places) -> None:
        """A problem that is drawn inside a program cannot raise, so its metric holds a NaN."""
        doubts = {
            n: each.undefined_when
            for n, each in self._traced.metrics.items()
            if each.undefined_when
        }
        for constant, axes in zip(prepared, self._setup.axes[1]):
            if doubts and (faults := np.isnan(constant)).any():
                place = np.argwhere(faults)[0, axes.bit_count() - 1] if axes & SEED else 0  # pyright: ignore[reportAttributeAccessIssue]
                name, reason = next(iter(doubts.items()))
                raise InputError(
                    f"{name} is not defined on the problem of seed "
                    f"{self._traced.spec.seeds[places[-1][place]]}: {reason}. "
                    "Leave that seed out, or use another metric."
                )


def _remembered(key: Hashable, compute: Callable[[], list[ArrayLike]]) -> list[ArrayLike]:
    global _kept_bytes
    with _lock:
        if key in _kept:
            _kept.move_to_end(key)
            return _kept[key]
    arrays = compute()
    with _lock:
        if key not in _kept:
            _kept[key], _kept_bytes = arrays, _kept_bytes + _size(arrays)
        while _kept_bytes > _MOST_BYTES:
            _kept_bytes -= _size(_kept.popitem(last=False)[1])
    return arrays


def _size(arrays: list[ArrayLike]) -> int:
    return sum(1000 + getattr(each, "nbytes", 0) for each in arrays)


def _forget() -> None:
    global _kept_bytes
    with _lock:
        _kept.clear()
        _kept_bytes = 0


clear_with_jax(_forget)
