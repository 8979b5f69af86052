"""Moving a reshape past the operations that follow it, so that its operand can stay lazy.

Flattening a lazy array means storing it. Features such as onehot(action) ⊗ φ are flattened in
every step, and storing them would push the weights out of the first cache. So what reads them
works on the unflattened shape instead. For an array in memory, that change of shape is free.
"""

from collections import Counter

from tdjax.codegen.grammar import Equation, Shape, Variable
from tdjax.codegen.rules import elementwise

_FEWEST_IN_A_ROW = 32


def postpone_reshapes(equations: list[Equation]) -> list[Equation]:
    """Equations with the same results. Some of them may then be needed no longer."""
    uses = Counter(each for equation in equations for each in equation.inputs)
    rewritten: list[Equation] = []
    source_of: dict[Variable, Equation] = {}
    unflattened: dict[Variable, Variable] = {}

    def add(name: str, inputs: list[Variable], output: Variable, **params: object) -> Variable:
        rewritten.append(Equation(name, inputs, [output], params))
        return output

    def in_shape(x: Variable, shape: Shape, depth: int = 2) -> Variable:
        if not x.shape or (x in unflattened and unflattened[x].shape == shape):
            return unflattened.get(x, x)
        source, result = source_of.get(x), Variable(shape, x.dtype)
        if source and source.name == "broadcast_in_dim" and source.inputs[0].size == 1:
            number = add("reshape", source.inputs, Variable((), x.dtype), dimensions=None)
            return add(source.name, [number], result, broadcast_dimensions=())
        if source and depth and uses[x] == 1 and _is_elementwise(source):
            operands = [in_shape(each, shape, depth - 1) for each in source.inputs]
            return add(source.name, operands, result, **source.params)
        return add("reshape", [x], result, dimensions=None)

    for equation in equations:
        (output, *_), name, inputs = equation.outputs, equation.name, equation.inputs
        source_of[output] = equation
        shape = next((unflattened[x].shape for x in inputs if x in unflattened), None)
        if shape and _is_elementwise(equation):
            operands = [in_shape(x, shape) for x in inputs]
            unflattened[output] = add(
                name, operands, Variable(shape, output.dtype), **equation.params
            )
            add("reshape", [unflattened[output]], output, dimensions=None)
        elif shape and name == "dot_general" and not output.shape:
            axes = tuple(range(len(shape)))
            operands = [in_shape(x, shape) for x in inputs]
            add(name, operands, output, dimension_numbers=((axes, axes), ((), ())))
        else:
            rewritten.append(equation)
            flattens = (
                name == "reshape" and len(output.shape) == 1 and not equation.params["dimensions"]
            )
            computed = flattens and inputs[0] in source_of and len(inputs[0].shape) > 1
            if computed and min(inputs[0].shape[-1:]) >= _FEWEST_IN_A_ROW:
                unflattened[output] = inputs[0]
    return rewritten


def _is_elementwise(equation: Equation) -> bool:
    """It also repeats no operand, other than a single number."""
    shapes = {each.shape for each in equation.inputs}
    return elementwise.is_elementwise(equation) and shapes <= {(), equation.outputs[0].shape}
