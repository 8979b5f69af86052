"""Walking through a block, and deciding which of its arrays go to memory, and where.

An array stays lazy unless that would compute its elements more than once. When it is stored, it
overwrites a buffer that nothing needs any more, if it can. So a step updates its state in place.
"""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence

from tdjax.codegen.grammar import Block, Equation, Variable
from tdjax.codegen.llvm.arrays import Array, Buffer, Read
from tdjax.codegen.llvm.code import Code

Rule = Callable[["Scope", Equation], Sequence[Array]]

# A longer chain is cut, so that the loop around it can still be written out.
_MOST_COST = 64
# Smaller arrays end up in registers, where it does not matter whose memory they had.
LARGE = 64


class Scope:
    """The arrays of one block that are still needed, while its code is written.

    Args:
        inputs: an array for each of the block's inputs.
        homes: the buffer that each output is left in. An input may be, or read, one of these.
    """

    def __init__(
        self,
        code: Code,
        rules: Mapping[str, Rule],
        block: Block,
        inputs: Sequence[Array],
        homes: Sequence[Buffer] = (),
    ) -> None:
        self.code, self._rules, self._block, self._homes = code, rules, block, list(homes)
        self._uses = Counter(each for equation in block.equations for each in equation.inputs)
        self._uses.update(block.outputs)
        self._home_of = dict(zip(block.outputs, homes))
        self._writable = {home.memory: home for home in homes}
        self._arrays: dict[Variable, Array] = {}
        for variable, array in zip(block.inputs, inputs, strict=True):
            self._define(variable, array)

    def run(self) -> list[Array]:
        """Write the block's code, and return its outputs, none of which is left to compute."""
        for equation in self._block.equations:
            self._write(equation)
        if self._homes:
            self._send_home()
            return list(self._homes)
        return [self.computed(output) for output in self._block.outputs]

    def nested(self, block: Block, inputs: Sequence[Array], homes: Sequence[Buffer] = ()):
        return Scope(self.code, self._rules, block, inputs, homes).run()

    def __getitem__(self, variable: Variable) -> Array:
        if variable.constant is None or variable in self._arrays:
            return self._arrays[variable]
        if variable.size == 1:
            number = self.code.constant(variable.constant.reshape(()), variable.dtype)
            return Array.of(number, variable.shape)
        table = self.code.table(variable.constant)
        return Buffer(self.code, variable.shape, variable.dtype, False, table)

    def operands(self, equation: Equation) -> list[Array]:
        """The inputs of an equation. Those that it would compute repeatedly are stored first."""
        wide = any(self[each].wide for each in equation.inputs)
        for variable in equation.inputs:
            # Next to wide arrays, the others are read one number at a time.
            if variable.size < equation.work or wide > self[variable].wide:
                self.computed(variable)
        return [self[each] for each in equation.inputs]

    def computed(self, variable: Variable) -> Array:
        """The array, in a form that costs nothing to read again."""
        return self._store(variable) if self[variable].cost else self[variable]

    def in_memory(self, variable: Variable) -> Buffer:
        array = self[variable]
        return array if isinstance(array, Buffer) else self._store(variable)

    def take(self, variable: Variable, wide: bool) -> Buffer:
        """A buffer with the variable's value, for the current equation to change as it likes.

        Other arrays may move, so an equation must fetch its other operands afterwards.
        """
        if self._uses[variable] > 1 or variable.constant is not None:
            return self.new(self[variable], wide).fill(self[variable])
        buffer = self._store(variable, wide)
        del self._arrays[variable]
        return buffer

    def places(
        self, arrays: Mapping[Variable, Array], equation: Equation, others: Sequence[Array]
    ) -> dict[Variable, Buffer]:
        """Buffers for outputs that an equation stores in one loop, which reads `others` too."""
        ending = [each for each in equation.inputs if self._uses[each] == 1]
        reads, buffers = {x for each in (*arrays.values(), *others) for x in each.reads}, {}
        for variable in sorted(arrays, key=lambda each: each not in self._home_of):
            array = arrays[variable]
            buffers[variable] = buffer = self._place(variable, array, array.wide, ending, reads)
            reads.add(Read(buffer.memory, False))  # No other output may take it.
        return buffers

    def new(self, like: Array | Variable, wide: bool) -> Buffer:
        buffer = Buffer(self.code, like.shape, like.dtype, wide)
        self._writable[buffer.memory] = buffer
        return buffer

    def _write(self, equation: Equation) -> None:
        if any(output.size for output in equation.outputs):
            results = self._rules[equation.name](self, equation)
        else:
            results = [self.new(output, False) for output in equation.outputs]
        self._release(equation.inputs)
        for variable, array in zip(equation.outputs, results, strict=True):
            self._define(variable, array)
        for variable in filter(self._arrays.__contains__, equation.outputs):
            stays_lazy = equation.is_outer_product and variable.size >= LARGE
            reused = self._uses[variable] > 1 and not stays_lazy
            if reused or self[variable].cost > _MOST_COST:
                self.computed(variable)

    def _define(self, variable: Variable, array: Array) -> None:
        if self._uses[variable]:
            single = not array.shape and array.reads | {array.cost} != {0}
            self._arrays[variable] = Array.of(array.at(())) if single else array

    def _release(self, variables: Sequence[Variable]) -> None:
        self._uses.subtract(variables)
        for variable in variables:
            if not self._uses[variable]:
                self._arrays.pop(variable, None)

    def _store(self, variable: Variable, wide: bool = False) -> Buffer:
        array = self[variable]
        buffer = self._place(variable, array, wide or array.wide, [variable], array.reads)
        self._arrays[variable] = _fill(buffer, array)
        return buffer

    def _place(
        self,
        variable: Variable,
        array: Array,
        wide: bool,
        ending: Collection[Variable],
        reads: Collection[Read],
    ) -> Buffer:
        """Where to store an array, in a loop that has these `reads`, and uses up the `ending`."""
        candidates = [self._home_of[variable]] if variable in self._home_of else []
        if array.size >= LARGE or isinstance(array, Buffer):
            # Going through the writable buffers, and not the set of reads, fixes the order.
            candidates += [each for each in self._writable.values() if array.uses(each)]
        for buffer in candidates:
            fits = (buffer.size, buffer.dtype, buffer.wide) == (array.size, array.dtype, wide)
            if fits and Read(buffer.memory, False) not in reads and self._vacate(buffer, ending):
                return buffer.reshaped(array.shape)
        return self.new(array, wide)

    def _vacate(self, buffer: Buffer, ending: Collection[Variable]) -> bool:
        """Whether the buffer may be overwritten. Its small readers are saved first."""
        readers = [x for x, array in self._arrays.items() if array.uses(buffer) and x not in ending]
        if 2 * sum(each.size for each in readers) > buffer.size:
            return False
        for reader in readers:
            self._set_aside(reader)
        return True

    def _set_aside(self, variable: Variable) -> None:
        array = self[variable]
        self._arrays[variable] = self.new(array, array.wide).fill(array)

    def _send_home(self) -> None:
        """Assign all outputs as if at once: a home is written when nothing else reads it."""
        pending = list(zip(self._block.outputs, self._homes, strict=True))
        pending = [(output, home) for output, home in pending if not _holds(home, self[output])]

        def readers(output: Variable, home: Buffer) -> list[Variable]:
            others = [each for each, _ in pending if each is not output and self[each].uses(home)]
            again = sum(each is output for each, _ in pending) > 1 and self[output].uses(home)
            return others + [output] * (again or Read(home.memory, False) in self[output].reads)

        while pending:
            output, home = move = min(pending, key=lambda move: len(readers(*move)))
            for reader in dict.fromkeys(readers(output, home)):
                self._set_aside(reader)
            home.fill(self[output])
            pending.remove(move)


def _holds(buffer: Buffer, array: Array) -> bool:
    return isinstance(array, Buffer) and array.memory is buffer.memory


def _fill(buffer: Buffer, array: Array) -> Buffer:
    return buffer if _holds(buffer, array) else buffer.fill(array)
