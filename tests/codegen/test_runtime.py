"""Compiling, loading, caching and printing kernels."""

import concurrent.futures
import os
import tempfile

import jax
import numpy as np
import pytest
from codegen.harness import Batched, Program
from jax import lax, random

from tdjax.codegen import compiler, disk_cache, printer, runtime
from tdjax.codegen.layout import Layout
from tdjax.codegen.nest import write_kernel
from tdjax.engine import loop


def constant_kernel(number):
    return (
        "define void @kernel(ptr %pointers) {\n%result = load ptr, ptr %pointers\n"
        f"store i32 {number}, ptr %result\nret void\n}}"
    )


@pytest.mark.parametrize(
    ("triple", "name", "machine"),
    [("aarch64-unknown-linux-gnu", "generic", 183), ("x86_64-unknown-linux-gnu", "x86-64", 62)],
)
def test_a_kernel_compiles_for_other_processors(triple, name, machine):
    def step(_, carry, x):
        (w,), (row, at) = carry, x
        w = lax.cond(at > 0, lambda: w.at[at].add(w @ row), lambda: lax.max(w, lax.cos(row)))
        return [w], [w[at], random.bits(random.key(at)), lax.exp(w).round().astype("int8")]

    xs = [Batched(np.zeros((5, 3, 11), "float32"), 1), Batched(np.zeros((5, 3), "int32"), 1)]
    described = Program(step, (), [Batched(np.zeros(11, "float32"))], xs, (5,), 3).loop()
    processor = compiler.Processor(triple, name, "")
    for layout in (Layout(1, 0, 0), Layout(4, 1, 0)):
        text = write_kernel(described, layout, processor.vector_bytes).text
        elf = compiler.compile_text(text, processor)
        assert (elf[:4], elf[18]) == (b"\x7fELF", machine)


def test_threads_compile_and_run_at_once():
    def work(number):
        add = lambda _, total, x: (total + number * x, ())  # noqa: E731
        function = jax.jit(lambda xs: loop.scan(add, (), np.int32(0), xs)[0])
        return {int(function(np.ones(10_000, np.int32))) for _ in range(20)}

    numbers = [2, 2, 3, 3, 4, 5, 6, 7]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, numbers)) == [{10_000 * number} for number in numbers]


def test_kernels_are_unloaded_and_come_back_with_no_temporary_folder(monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", os.devnull)
    monkeypatch.setattr(runtime, "MOST_LOADED", 2)
    monkeypatch.setattr(runtime, "TARGET", "tdjax_two_kernels")
    table = runtime._start.__wrapped__()
    result = [jax.ShapeDtypeStruct((), np.int32)]
    call = jax.jit(lambda name: jax.ffi.ffi_call(runtime.TARGET, result)(name)[0])
    names = [np.array([table.add(constant_kernel(n))]).view(np.int32) for n in range(6)]

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda name: int(call(name)), names * 10)) == [*range(6)] * 10
    assert len(table._loaded) == 2
    with pytest.raises(Exception, match="generated in another process"):
        call(np.array([5, 5], np.int32)).block_until_ready()


@pytest.fixture
def folder(tmp_path):
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / "tdjax-kernels"
    jax.config.update("jax_compilation_cache_dir", before)


def test_the_cache_keeps_code_by_its_key_in_a_private_folder(folder):
    assert disk_cache.cached(b"a", lambda: b"first") == b"first"
    assert disk_cache.cached(b"a", lambda: b"second") == b"first"
    assert disk_cache.cached(b"b", lambda: b"third") == b"third"
    assert folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("damage", [lambda _: b"", lambda old: old[:-1], lambda old: old + b"!"])
def test_a_damaged_entry_is_built_again(folder, damage):
    disk_cache.cached(b"a", lambda: b"first")
    (entry,) = folder.glob("[!.]*")
    entry.write_bytes(damage(entry.read_bytes()))
    assert disk_cache.cached(b"a", lambda: b"second") == b"second"
    assert disk_cache.cached(b"a", lambda: b"third") == b"second"


@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_a_folder_that_others_could_write_to_is_emptied_and_closed(folder, mode):
    disk_cache.cached(b"a", lambda: b"first")
    os.chmod(folder, mode)
    assert disk_cache.cached(b"a", lambda: b"second") == b"second"
    assert disk_cache.cached(b"a", lambda: b"third") == b"second"
    assert folder.stat().st_mode & 0o777 == 0o700


def test_the_cache_does_not_grow_without_bound(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "_MOST_FILES", 4)
    for number in range(12):
        disk_cache.cached(bytes([number]), lambda: b"code")
    assert 0 < len(list(folder.glob("[!.]*"))) <= 4


def test_the_printer_shows_what_the_runs_share():
    def step(constants, carry, x):
        (rate,), (trace, weights) = constants, carry
        trace = lax.add(trace, x[0])
        return [trace, lax.add(weights, lax.mul(lax.neg(rate), trace))], []

    zeros, rates = np.zeros((4, 2), "float32"), Batched(np.zeros(8, "float32"), 1)
    program = Program(step, [rates], [Batched(zeros[0])] * 2, [Batched(zeros)], (8,), 4)
    assert printer.show(program.loop(), Layout(8, 1, 1)) == EXPECTED_LISTING


EXPECTED_LISTING = """\
batch [8]: 8 lanes over the axes [0], inner axes [0]
constants v0:float32[]{0}
carry v1:float32[2] v2:float32[2]{0}
xs v3:float32[2]
shared stage, before the steps:
  {  .
  ->  }
shared stage, at each step:
  { v1:float32[2] v3:float32[2] .
    v4:float32[2] = add v1 v3
  -> v4 v4 }
inner stage, before the steps:
  { v0:float32[]{0} .
    v5:float32[]{0} = neg v0
  -> v5 }
inner stage, at each step:
  { v5:float32[]{0} v4:float32[2] v2:float32[2]{0} .
    v6:float32[2]{0} = mul v5 v4
    v7:float32[2]{0} = add v2 v6
  -> v7 }"""
