"""Calling kernels from XLA, through its foreign function interface.

XLA can never forget a handler, so there is one for all kernels. A call's first operand names its
kernel by a hash, which the handler looks up in a table of fixed size. When the table is full, the
oldest kernel is unloaded. Its machine code is kept, compressed, in case it is called again.
"""

import ctypes
import functools
import hashlib
import itertools
import threading
import zlib
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jax.extend.backend import register_backend_cache
from jaxtyping import Array, ArrayLike

from tdjax.codegen import compiler, disk_cache
from tdjax.codegen.grammar import Unsupported

TARGET = "tdjax_kernel"
MOST_LOADED = 256

# The offsets are those of the structures in xla/ffi/api/c_api.h, which jaxlib ships.
_HANDLER = """
@message = private constant [{message_bytes} x i8] c"{message}\\00"
; Python fills these in. With their addresses in this text, no two processes could share its code.
@table = global [{slots} x {{i64, i64, ptr}}] zeroinitializer
@reload = global ptr null

define internal ptr @field(ptr %structure, i64 %offset) {{
  %at = getelementptr i8, ptr %structure, i64 %offset
  %value = load ptr, ptr %at
  ret ptr %value
}}

; Copy the data pointer of each buffer in a list of operands or results, and count them.
define internal i64 @collect(ptr %list, ptr %pointers) {{
entry:
  %count.at = getelementptr i8, ptr %list, i64 16
  %count = load i64, ptr %count.at
  %buffers = call ptr @field(ptr %list, i64 32)
  br label %copy
copy:
  %n = phi i64 [0, %entry], [%next, %copy]
  %offset = mul i64 %n, 8
  %buffer = call ptr @field(ptr %buffers, i64 %offset)
  %data = call ptr @field(ptr %buffer, i64 24)
  %to = getelementptr ptr, ptr %pointers, i64 %n
  store ptr %data, ptr %to
  %next = add i64 %n, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %copy, label %done
done:
  ret i64 %count
}}

define ptr @handler(ptr %frame) {{
entry:
  %error = alloca {{i64, ptr, ptr, i32}}
  %extension = call ptr @field(ptr %frame, i64 8)
  %asked = icmp ne ptr %extension, null
  br i1 %asked, label %describe, label %prepare
describe: ; XLA first asks which version of the interface the handler speaks.
  %metadata = call ptr @field(ptr %extension, i64 24)
  %version = getelementptr i8, ptr %metadata, i64 8
  store {{i64, ptr, i32, i32, i32}} {{i64 24, ptr null, i32 0, i32 3, i32 0}}, ptr %version
  ret ptr null
prepare:
  %operands = getelementptr i8, ptr %frame, i64 40
  %results = getelementptr i8, ptr %frame, i64 80
  %operands.at = getelementptr i8, ptr %operands, i64 16
  %results.at = getelementptr i8, ptr %results, i64 16
  %operands.count = load i64, ptr %operands.at
  %results.count = load i64, ptr %results.at
  %total = add i64 %operands.count, %results.count
  %pointers = alloca ptr, i64 %total
  %after = getelementptr ptr, ptr %pointers, i64 %operands.count
  call i64 @collect(ptr %operands, ptr %pointers)
  call i64 @collect(ptr %results, ptr %after)
  %name.at = load ptr, ptr %pointers
  %name = load i64, ptr %name.at, align 1
  br label %look
look:
  %n = phi i64 [0, %prepare], [%next, %onwards], [0, %missing]
  %slot = getelementptr {{i64, i64, ptr}}, ptr @table, i64 %n
  %seen = load atomic i64, ptr %slot seq_cst, align 8
  %found = icmp eq i64 %seen, %name
  br i1 %found, label %claim, label %onwards
claim: ; A kernel with callers is never unloaded, so count this one and then look again.
  %callers = getelementptr i8, ptr %slot, i64 8
  atomicrmw add ptr %callers, i64 1 seq_cst
  %still = load atomic i64, ptr %slot seq_cst, align 8
  %safe = icmp eq i64 %still, %name
  br i1 %safe, label %run, label %release
run:
  %kernel = call ptr @field(ptr %slot, i64 16)
  %arguments = getelementptr ptr, ptr %pointers, i64 1
  call void %kernel(ptr %arguments)
  atomicrmw sub ptr %callers, i64 1 seq_cst
  ret ptr null
release:
  atomicrmw sub ptr %callers, i64 1 seq_cst
  br label %onwards
onwards:
  %next = add i64 %n, 1
  %more = icmp slt i64 %next, {slots}
  br i1 %more, label %look, label %missing
missing:
  %reload = load ptr, ptr @reload
  %answer = call i32 %reload(i64 %name)
  %loaded = icmp eq i32 %answer, 1
  br i1 %loaded, label %look, label %fail
fail: ; The code 5 means "not found".
  store {{i64, ptr, ptr, i32}} {{i64 28, ptr null, ptr @message, i32 5}}, ptr %error
  %api = call ptr @field(ptr %frame, i64 16)
  %create = call ptr @field(ptr %api, i64 48)
  %status = call ptr %create(ptr %error)
  ret ptr %status
}}
"""
_NOT_FOUND = (
    "This program calls a loop that tdjax generated in another process. "
    "Compile it again here, or save it with jax.export."
)


def _key(text: str, optimise: bool) -> bytes:
    described = text, optimise, compiler.this_processor(), compiler.llvm_version()
    return hashlib.sha256(repr(described).encode()).digest()


def _machine_code(text: str, optimise: bool, key: bytes) -> bytes:
    processor = compiler.this_processor()
    return disk_cache.cached(key, lambda: compiler.compile_text(text, processor, optimise))


class _Slot(ctypes.Structure):
    _fields_ = [("name", ctypes.c_int64), ("callers", ctypes.c_int64), ("kernel", ctypes.c_void_p)]


class _Table:
    """The kernels that are loaded, and the machine code of all that ever were."""

    def __init__(self) -> None:
        self._loaded: dict[int, compiler.Loaded] = {}
        self._turns = itertools.cycle(range(MOST_LOADED))
        self._compressed: dict[int, bytes] = {}
        self._lock, self._fence = threading.RLock(), threading.Lock()
        self._reload = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_int64)(self.load)
        size = len(_NOT_FOUND) + 1
        text = _HANDLER.format(slots=MOST_LOADED, message=_NOT_FOUND, message_bytes=size)
        self.handler = compiler.load(_machine_code(text, True, _key(text, True)), "handler")
        address_of = self.handler.owner.get_global_value_address
        self._slots = (_Slot * MOST_LOADED).from_address(address_of("table"))
        reload = ctypes.cast(self._reload, ctypes.c_void_p).value
        ctypes.c_void_p.from_address(address_of("reload")).value = reload
        # XLA may call in until the process ends, so none of this is ever freed.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))
        register_backend_cache(self, "tdjax's kernels")

    def add(self, text: str, optimise: bool = True) -> int:
        key = _key(text, optimise)
        name = int.from_bytes(key[:8], signed=True) | 1  # 0 marks an empty slot.
        if name not in self._compressed:
            self._compressed[name] = zlib.compress(_machine_code(text, optimise, key), 1)
        self.load(name)
        return name

    def load(self, name: int) -> bool:
        with self._lock:
            if name in self._compressed and all(slot.name != name for slot in self._slots):
                machine_code = zlib.decompress(self._compressed[name])
                loaded, number = compiler.load(machine_code, "kernel"), self._free_slot()
                self._loaded[number], self._slots[number].kernel = loaded, loaded.address
                self._rename(number, name)
            return name in self._compressed

    def cache_clear(self) -> None:
        """`jax.clear_caches` calls this. A program that is still held loads its kernel again."""
        with self._lock:
            for number in list(self._loaded):
                self._unload(number)

    def _free_slot(self) -> int:
        return next(filter(self._unload, self._turns))

    def _unload(self, number: int) -> bool:
        """Empty a slot, unless its kernel is running."""
        name = self._slots[number].name
        self._rename(number, 0)
        if self._slots[number].callers:
            self._rename(number, name)
            return False
        if old := self._loaded.pop(number, None):
            old.owner.close()
        return True

    def _rename(self, number: int, name: int) -> None:
        """Taking and releasing a lock keeps the processor from reordering this store."""
        with self._fence:
            self._slots[number].name = name
        with self._fence:
            pass


_starting = threading.Lock()


@functools.cache
def _start() -> _Table | str:
    """The table, or why there is none. A refused handler shows only when called, so call it."""
    try:
        table = _Table()
        capsule = jax.ffi.pycapsule(ctypes.c_void_p(table.handler.address))
        jax.ffi.register_ffi_target(TARGET, capsule, platform="cpu")
        name = table.add(
            "define void @kernel(ptr %pointers) {\n%result = load ptr, ptr %pointers\n"
            "store i32 7, ptr %result\nret void\n}"
        )
        probe = jax.jit(lambda: _call(name, [], [jax.ShapeDtypeStruct((), np.int32)]))
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            answer = int(probe.lower().compile()()[0])
    except Unsupported as reason:
        return str(reason)
    except Exception as error:
        return f"jaxlib refused tdjax's handler ({type(error).__name__}: {str(error)[:200]})"
    return table if answer == 7 else "jaxlib called tdjax's handler in a way that it does not know"


def _table() -> _Table:
    with _starting:
        if not _start.cache_info().currsize:
            # A new thread is outside any trace or JAX setting of the caller's.
            thread = threading.Thread(target=_start)
            thread.start()
            thread.join()
        table = _start()
    if isinstance(table, str):
        raise Unsupported(table)
    return table


def check_available() -> None:
    """Raise `Unsupported` if generated code cannot run in this process."""
    _table()


def call(
    text: str,
    operands: Sequence[ArrayLike],
    results: Sequence[jax.ShapeDtypeStruct],
    optimise: bool = True,
    aliases: Mapping[int, int] | None = None,
) -> Sequence[Array]:
    """Compile a kernel, and call it from the program that JAX is tracing.

    `aliases` gives, for some operands, the result that takes over their memory.
    """
    return _call(_table().add(text, optimise), operands, results, aliases)


def load(text: str, optimise: bool) -> Callable[[Sequence[np.ndarray]], None]:
    """A kernel that is called on NumPy's arrays, without XLA. Its code goes when it is dropped."""
    loaded = compiler.load(_machine_code(text, optimise, _key(text, optimise)), "kernel")

    def run(arrays: Sequence[np.ndarray]) -> None:
        pointers = (ctypes.c_void_p * len(arrays))(*(each.ctypes.data for each in arrays))
        ctypes.CFUNCTYPE(None, ctypes.c_void_p)(loaded.address)(pointers)

    return run


def _call(
    name: int,
    operands: Sequence[ArrayLike],
    results: Sequence[jax.ShapeDtypeStruct],
    aliases: Mapping[int, int] | None = None,
) -> Sequence[Array]:
    shifted = {operand + 1: result for operand, result in (aliases or {}).items()}
    function = jax.ffi.ffi_call(TARGET, results, input_output_aliases=shifted)
    return function(np.array([name]).view(np.int32), *operands)
