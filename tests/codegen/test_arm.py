"""Every kind of kernel compiles for 64-bit Arm, whatever the processor that runs the tests.

LLVM reports a fault by aborting, so this file does the work as a program of its own.
"""

import itertools
import os
import subprocess
import sys
import warnings

import jax
from codegen.test_rules import CASES

import tdjax as td
from tdjax.codegen import compiler
from tdjax.codegen.layout import Layout
from tdjax.codegen.nest import write_kernel

PROCESSORS = [
    compiler.Processor("aarch64-unknown-linux-gnu", "generic", ""),
    compiler.Processor("arm64-apple-darwin", "apple-m1", ""),
]


def kernels_of_rules():
    """Each case compiles for both systems, which take turns at the layout that is slow."""
    with jax.enable_x64(True):
        for number, (name, (make, _)) in enumerate(CASES.items()):
            loop, layouts = make().loop(), [Layout(1, 0, 0), Layout(2, 1, 0)]
            for layout, processor in zip(layouts[:: (-1) ** number], PROCESSORS):
                yield f"{name}, {layout}", write_kernel(loop, layout, 16).text, processor


def kernels_of_sweeps():
    texts, compile_text = [], compiler.compile_text

    def record(text, processor, optimise=True):
        texts.append(text)
        return compile_text(text, processor, False)

    compiler.compile_text, compiler.Processor.vector_bytes = record, 16
    for precision in ("float32", "float64"):
        with jax.enable_x64(precision == "float64"):
            garnet, car = td.Garnet(6, 2, 2, 3), td.MountainCar()
            tiles = td.features.Tiles(car.low, car.high, counts=4, tilings=7)
            for name, learner, key, problem in [
                ("prediction", td.TD, "alpha", garnet),
                ("least squares", td.LSTD, "lam", garnet),
                ("control", td.TD, "alpha", td.Control(car, tiles, discount=1)),
            ]:
                td.sweep(learner, {key: [0.01, 0.05]}, problem, seeds=2, steps=20)
                assert texts, f"{name} generated no kernel"
                for text, processor in itertools.product(texts, PROCESSORS):
                    yield f"{name}, {precision}", text, processor
                texts.clear()


def test_every_kind_of_kernel_compiles_for_arm_at_both_levels():
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    ran = subprocess.run(
        [sys.executable, __file__], env=environment, capture_output=True, text=True
    )
    assert ran.returncode == 0, f"{ran.stdout.splitlines()[-1:]}\n{ran.stderr[-2000:]}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", td.TdjaxWarning)  # No episode ends in so few steps.
    compile_text = compiler.compile_text
    for name, text, processor in itertools.chain(kernels_of_sweeps(), kernels_of_rules()):
        # Where both requests mean the same level, one compilation shows both.
        for level, optimise in {processor.level(x): x for x in (False, True)}.items():
            print(f"{name}, {processor.triple}, level {level}", flush=True)
            compile_text(text, processor, optimise)
