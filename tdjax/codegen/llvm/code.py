"""The text of one LLVM function: its instructions, branches, loops and memory."""

import contextlib
import itertools
import struct
from collections.abc import Iterator

import numpy as np
from jaxtyping import DTypeLike

from tdjax.codegen.llvm.values import BOOL, INDEX, Operand, Value, llvm_type

# LLVM turns small arrays on the stack into registers. Threads have little stack, so larger
# arrays, and any beyond the total, go to a workspace that the caller provides.
_LARGEST_ON_STACK = 8 * 1024
_STACK_BYTES = 128 * 1024
_CACHE_LINE = 64


def count_registers(vector_bytes: int) -> int:
    return 16 if vector_bytes == 32 else 32  # AVX2 has fewer than AVX-512 and Arm.


def registers_for_state(vector_bytes: int) -> int:
    """How many vectors of a state can stay in registers, beside what a step computes."""
    return count_registers(vector_bytes) - 6


class Code:
    """A function that is being written.

    Attributes:
        lanes: how many runs a wide value holds.
        vector_bytes: the size of the processor's vector registers.
        mask: the lanes that are active, inside a branch that not all of them take.
        regions: the name of each pointer into the workspace, with its offset.
        tables: the name of each pointer to a constant array, with that array.
        definitions: what the function needs beside it in its module.
    """

    def __init__(self, lanes: int, vector_bytes: int) -> None:
        self.lanes, self.vector_bytes = lanes, vector_bytes
        self.registers = count_registers(vector_bytes)
        self.mask: Value | None = None
        self.regions: dict[str, int] = {}
        self.tables: dict[str, np.ndarray] = {}
        self.definitions: dict[str, str] = {}
        self.workspace_bytes = self._stack_bytes = 0
        self._allocations: list[str] = []
        self._lines: list[str] = []
        self._numbers = itertools.count()
        self._computed: dict[str, str] = {}
        self._loads_once = False

    def body(self) -> str:
        return "\n".join([*self._allocations, *self._lines])

    def name(self) -> str:
        return f"%v{next(self._numbers)}"

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def assign(self, instruction: str) -> str:
        name = self.name()
        self.do(f"{name} = {instruction}")
        return name

    def compute(self, instruction: str) -> str:
        """`assign`, for an instruction that gives the same every time, and is not repeated."""
        if instruction not in self._computed:
            self._computed[instruction] = self.assign(instruction)
        return self._computed[instruction]

    def load(self, instruction: str) -> str:
        return self.compute(instruction) if self._loads_once else self.assign(instruction)

    def value(self, instruction: str, dtype: np.dtype, width: int) -> Value:
        return Value(self, self.compute(instruction), dtype, width)

    def constant(self, number: float | np.ndarray | np.generic, dtype: DTypeLike) -> Value:
        dtype = np.dtype(dtype)
        with np.errstate(all="ignore"):
            exact = np.asarray(number).astype(dtype).item()
        text = "0x" + struct.pack(">d", exact).hex() if dtype.kind == "f" else str(int(exact))
        return Value(self, text, dtype, 1)

    def ramp(self, width: int, stride: int = 1) -> Value:
        """The vector 0, stride, 2 stride, and so on."""
        numbers = ", ".join(f"i64 {lane * stride}" for lane in range(width))
        return Value(self, f"<{numbers}>" if width > 1 else "0", INDEX, width)

    def call(self, name: str, result: str, *arguments: tuple[str, str]) -> str:
        """The instruction that calls an outside function. An argument is its type and its text."""
        kinds = ", ".join(kind for kind, _ in arguments)
        self.definitions.setdefault(name, f"declare {result} @{name}({kinds})")
        return f"call {result} @{name}({', '.join(map(' '.join, arguments))})"

    def allocate(self, nbytes: int, on_stack: bool = True) -> str:
        """A pointer to memory that overlaps no other."""
        name = self.name()
        fits = nbytes <= _LARGEST_ON_STACK and self._stack_bytes + nbytes <= _STACK_BYTES
        if on_stack and fits:
            self._stack_bytes += nbytes
            alignment = min(_CACHE_LINE, 1 << max(nbytes - 1, 0).bit_length())
            self._allocations.append(f"{name} = alloca [{nbytes} x i8], align {alignment}")
        else:
            self.regions[name] = self.workspace_bytes
            # One line more keeps arrays of round sizes from sharing the cache's sets.
            self.workspace_bytes += (-(-nbytes // _CACHE_LINE) + 1) * _CACHE_LINE
        return name

    def table(self, array: np.ndarray) -> str:
        """A pointer to a constant array, which the caller passes in."""
        known = (name for name, table in self.tables.items() if table is array)
        name = next(known, None) or self.name()
        self.tables[name] = array
        return name

    def offset(self, pointer: str, nbytes: Value | int) -> str:
        if not isinstance(nbytes, Value) and not nbytes:
            return pointer
        amount = nbytes.typed if isinstance(nbytes, Value) else f"i64 {nbytes}"
        return self.compute(f"getelementptr i8, ptr {pointer}, {amount}")

    def forget_loads(self) -> None:
        """Make later code load again what earlier code has loaded.

        LLVM would keep every such value in a register, and so push the state out of them.
        """
        self.do('call void asm sideeffect "", "~{memory}"()')

    @contextlib.contextmanager
    def loading_once(self) -> Iterator[None]:
        """Inside, a load is not repeated. So nothing may be read again after it is stored."""
        self._loads_once = True
        with self._forgetting():
            yield
        self._loads_once = False

    def register(self, initial: Value) -> "Register":
        return Register(self, initial)

    @contextlib.contextmanager
    def when(self, condition: Value, rarely: bool = False) -> Iterator[None]:
        """A real branch, on a condition that has no lanes."""
        then, after = self.name(), self.name()
        weights = ', !prof !{!"branch_weights", i32 1, i32 100}' * rarely
        self.do(f"br {condition.typed}, label {then}, label {after}{weights}")
        with self._labelled(then):
            yield
        self.do(f"br label {after}\n{after[1:]}:")

    @contextlib.contextmanager
    def forever(self) -> Iterator[str]:
        """A loop, and the label after it for `leave_unless`."""
        top, after = self.name(), self.name()
        self.do(f"br label {top}")
        with self._labelled(top):
            yield after
        self.do(f"br label {top}\n{after[1:]}:")

    def leave_unless(self, condition: Value, after: str) -> None:
        onwards = self.name()
        self.do(f"br {condition.typed}, label {onwards}, label {after}\n{onwards[1:]}:")

    @contextlib.contextmanager
    def loop(self, stop: Operand, stride: int = 1) -> Iterator[Value]:
        """A counter from 0 to just below `stop`."""
        counter = self.register(self.constant(0, INDEX))
        with contextlib.ExitStack() as stack:
            if isinstance(stop, Value) or stop <= 0:
                stack.enter_context(self.when(counter.get() < stop))
            after = stack.enter_context(self.forever())
            yield (index := counter.get())
            counter.set(index + stride)
            self.leave_unless(index + stride < stop, after)

    @contextlib.contextmanager
    def only_in(self, lanes: Value) -> Iterator[None]:
        """Inside, a store to an array from outside changes these lanes alone."""
        before, self.mask = self.mask, lanes
        yield
        self.mask = before

    def active(self, condition: Value) -> Value:
        return condition if self.mask is None else condition & self.mask

    @contextlib.contextmanager
    def _labelled(self, label: str) -> Iterator[None]:
        """What is computed inside cannot be reused outside, where it may not have run."""
        self.do(f"{label[1:]}:")
        with self._forgetting():
            yield

    @contextlib.contextmanager
    def _forgetting(self) -> Iterator[None]:
        before = len(self._computed)
        yield
        while len(self._computed) > before:
            self._computed.popitem()


class Register:
    """A value that changes, such as a running sum."""

    def __init__(self, code: Code, initial: Value) -> None:
        self._code, self._dtype, self.width = code, initial.dtype, initial.width
        self._pointer = code.name()
        code._allocations.append(f"{self._pointer} = alloca {initial.type}")
        self.set(initial)

    def get(self) -> Value:
        load = f"load {llvm_type(self._dtype, self.width)}, ptr {self._pointer}"
        return Value(self._code, self._code.assign(load), self._dtype, self.width)

    def set(self, value: Value) -> None:
        self._code.do(f"store {value.spread(self.width).typed}, ptr {self._pointer}")


def any_lane(condition: Value) -> Value:
    if condition.width == 1:
        return condition
    code, bits = condition.code, f"i{condition.width}"
    packed = code.compute(f"bitcast {condition.typed} to {bits}")
    return code.value(f"icmp ne {bits} {packed}, 0", BOOL, 1)
