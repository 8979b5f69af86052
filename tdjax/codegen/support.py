"""Whether code can be generated for a block, and whether it would be faster than XLA's."""

from collections.abc import Mapping
from typing import Any

from tdjax.codegen.grammar import Block, Equation, Unsupported
from tdjax.codegen.rules import RULES

# JAX adds options to its primitives over time. These are understood only at their default.
_DEFAULTS = {"out_dtype": None, "accuracy": None, "num_streams": 1}
# Beyond this many multiply-adds, a product of two matrices is faster in a BLAS library.
_LARGEST_MATRIX_PRODUCT = 64**3


def check_supported(block: Block) -> None:
    """Raise `Unsupported` for the first equation, at any depth, that is left to XLA."""
    for equation in block.equations:
        if reason := _obstacle(equation):
            raise Unsupported(reason, equation.source)
        for inner in equation.blocks:
            check_supported(inner)


def has_default_options(params: Mapping[str, Any]) -> bool:
    return all(params.get(option, default) == default for option, default in _DEFAULTS.items())


def _obstacle(equation: Equation) -> str | None:
    name, inputs, outputs = equation.name, equation.inputs, equation.outputs
    if name not in RULES:
        return f"it uses {name}, for which no code is generated"
    unusual = {
        "scatter": lambda: equation.params["update_jaxpr"] is not None,
        "gather": lambda: outputs[0].size and not inputs[0].size,
        "bitcast_convert_type": lambda: inputs[0].shape != outputs[0].shape,
    }
    if not has_default_options(equation.params) or unusual.get(name, bool)():
        return f"it uses {name} in a form for which no code is generated"
    largest = max(each.size for each in (*inputs, *outputs))
    if name == "dot_general" and equation.work > max(_LARGEST_MATRIX_PRODUCT, 16 * largest):
        return "it multiplies large matrices, which a BLAS library does faster"
    return None
