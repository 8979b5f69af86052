"""From LLVM's text to machine code, with llvmlite."""

import ctypes
import functools
import sys
from typing import TYPE_CHECKING, NamedTuple

from tdjax.codegen.grammar import Unsupported

if TYPE_CHECKING:
    from llvmlite.binding import ExecutionEngine, TargetMachine


class Processor(NamedTuple):
    """What code is compiled for, in LLVM's names."""

    triple: str
    name: str
    features: str

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx" in features else 16

    def level(self, optimise: bool) -> int:
        """LLVM's level of optimisation. On Arm, level 0 selects instructions with GlobalISel,
        which aborts the process on some vectors whose length is not a power of two."""
        return 0 if not optimise and self.triple.startswith("x86_64") else 2


@functools.cache
def _llvm():
    if sys.platform == "win32" or sys.byteorder != "little" or sys.maxsize < 2**32:
        raise Unsupported("code is generated only on 64-bit Linux and macOS")
    try:
        import llvmlite.binding as llvm
    except (ImportError, OSError) as error:
        raise Unsupported(f"llvmlite cannot be loaded ({error}); install it with pip") from None
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@functools.cache
def this_processor() -> Processor:
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems do not list them. The processor's name then implies them.
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def llvm_version() -> tuple[int, ...]:
    return _llvm().llvm_version_info


def _machine(processor: Processor, optimise: bool = True) -> "TargetMachine":
    if processor.triple != this_processor().triple:
        _llvm().initialize_all_targets()
        _llvm().initialize_all_asmprinters()
    target = _llvm().Target.from_triple(processor.triple)
    return target.create_target_machine(
        processor.name, processor.features, opt=processor.level(optimise), jit=True
    )


def compile_text(text: str, processor: Processor, optimise: bool = True) -> bytes:
    """An object file. The text is vectorised already, so a few quick passes are enough."""
    llvm, machine = _llvm(), _machine(processor, optimise)
    # LLVM frees a module's constants only with its context, so each module gets its own.
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = processor.triple, str(machine.target_data)
        module.verify()
        with (
            llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()) as builder,
            llvm.create_new_module_pass_manager() as passes,
        ):
            passes.add_sroa_pass()
            passes.add_instruction_combine_pass()
            passes.add_simplify_cfg_pass()
            passes.run(module, builder)
        return machine.emit_object(module)


class Loaded(NamedTuple):
    """A function in memory, which can be called until its `owner` is closed."""

    address: int
    owner: "ExecutionEngine"


def load(machine_code: bytes, function: str) -> Loaded:
    llvm = _llvm()
    _link_mathematics()
    owner = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(this_processor()))
    owner.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
    owner.finalize_object()
    return Loaded(owner.get_function_address(function), owner)


@functools.cache
def _link_mathematics() -> ctypes.CDLL:
    """Make the C library's functions visible to LLVM, even in a Python that has not loaded them."""
    name = "libm.so.6" if sys.platform == "linux" else "libm.dylib"
    try:
        return ctypes.CDLL(name, ctypes.RTLD_GLOBAL)
    except OSError as error:
        raise Unsupported(f"the C library {name} cannot be loaded ({error})") from None
