"""Random steps against plain `vmap(scan)`. Set TDJAX_PROGRAMS to try more of them than CI does."""

import os
from random import Random
from unittest import mock

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from codegen.harness import check, plain_scan
from codegen.programs import random_layout, random_passes, random_program

from tdjax.codegen.layout import Layout
from tdjax.engine import loop
from tdjax.engine.derivatives import reverse_mode

COUNT = int(os.environ.get("TDJAX_PROGRAMS", 6))
MAKERS = [random_program, random_passes]


def check_random_program(make, seed: int, operations: int) -> None:
    rng = Random(seed)
    program = make(rng, operations)
    loop = program.loop()
    layouts = [Layout(1, 0, 0), random_layout(rng, loop), random_layout(rng, loop)]
    widths, guards = rng.sample([16, 32, 64], 3), rng.sample([None, "start", "end"], 3)
    check(program, zip(layouts, widths, guards))


def derivative(is_reverse: bool):
    """By the float arguments, of the float results, in a direction of small whole numbers."""

    def floats(tree):
        return {n: x for n, x in enumerate(jax.tree.leaves(tree)) if x.dtype.kind == "f"}

    def direction(arrays):
        return jax.tree.map(
            lambda x: jnp.arange(x.size, dtype=x.dtype).reshape(x.shape) % 3, arrays
        )

    def transform(function):
        def derived(*arrays):
            def of_floats(moved):
                return floats(function(*(dict(enumerate(arrays)) | moved).values()))

            if not is_reverse:
                return jax.jvp(of_floats, [floats(arrays)], [direction(floats(arrays))])
            results, pull_back = jax.vjp(of_floats, floats(arrays))
            return results, pull_back(direction(results))

        return derived

    return transform


def check_random_derivative(make, seed: int, operations: int, is_reverse: bool) -> bool:
    """False if JAX has no such derivative, as for a `while` in reverse mode."""
    program = make(Random(seed), operations)._replace(count=None)
    program = program._replace(length=min(program.length, 9))
    rows = [
        x._replace(array=x.array.take(range(program.length), x.axes.bit_count()))
        for x in program.xs
    ]
    program = program._replace(xs=rows)
    try:
        expected = program.run(plain_scan, derivative(is_reverse))
    except (NotImplementedError, ValueError):
        return False
    with mock.patch.object(reverse_mode, "_SHORTEST_STRETCH", 2):
        actual = program.run(loop.scan, derivative(is_reverse))
    for ours, theirs in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        # Slopes may grow too large to be exact, and a sum of infinities depends on its order.
        finite = np.isfinite(theirs)
        tolerance = (
            1e3
            * np.finfo(theirs.dtype).eps
            * np.abs(np.asarray(theirs)).max(where=finite, initial=1)
        )
        np.testing.assert_allclose(
            np.asarray(ours)[finite], np.asarray(theirs)[finite], 0, tolerance
        )
    return True


@pytest.mark.parametrize("make", MAKERS)
@hypothesis.settings(max_examples=COUNT)
@hypothesis.given(st.integers(0, 2**32), st.integers(1, 14))
def test_a_random_program_agrees_with_jax_in_any_layout(make, seed, operations):
    check_random_program(make, seed, operations)


@hypothesis.settings(max_examples=COUNT // 2)
@hypothesis.given(st.sampled_from(MAKERS), st.integers(0, 2**32), st.integers(1, 8), st.booleans())
def test_the_derivative_of_a_random_program_agrees_with_jax(make, seed, operations, is_reverse):
    hypothesis.assume(check_random_derivative(make, seed, operations, is_reverse))
