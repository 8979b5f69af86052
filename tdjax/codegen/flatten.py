"""From a jaxpr to a block: calls are inlined, and rare primitives rewritten in common ones."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import AbstractValue, ShapedArray, Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jax.extend.source_info_util import SourceInfo
from jaxtyping import ArrayLike

from tdjax import graph
from tdjax.codegen.grammar import Block, Equation, Unsupported, Variable
from tdjax.codegen.reshapes import postpone_reshapes
from tdjax.codegen.rewrites import REWRITES
from tdjax.codegen.support import has_default_options

# A derivative's rule does not change a value, so such a call is as good as its body.
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}
_IDENTITIES = {"copy", "stop_gradient", "name", "optimization_barrier"}
_DTYPES = set(map(np.dtype, ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8")))


def flatten(jaxpr: ClosedJaxpr | Jaxpr, caller: SourceInfo | None = None) -> Block:
    """Raises `Unsupported` if the grammar cannot express it. `support.py` checks the rest."""
    inputs = [_variable(each.aval) for each in getattr(jaxpr, "jaxpr", jaxpr).invars]
    flattener = _Flattener()
    outputs = flattener.inline(jaxpr, inputs, caller)
    equations = graph.needed(postpone_reshapes(graph.needed(flattener.equations, outputs)), outputs)
    return Block(inputs, equations, outputs)


class _Flattener:
    """Collects equations. One that repeats an earlier one reuses its outputs."""

    def __init__(self) -> None:
        self.equations: list[Equation] = []
        self._seen: dict[Hashable, list[Variable]] = {}
        self._sources: dict[Variable, Equation] = {}

    def inline(
        self, closed: ClosedJaxpr | Jaxpr, inputs: Sequence[Variable], caller: SourceInfo | None
    ) -> list[Variable]:
        return graph.inline(closed, inputs, self._constant, self._add, caller)

    def _add(self, source: JaxprEqn, inputs: list[Variable]) -> list[Variable]:
        try:
            return self._translate(source, inputs)
        except Unsupported as reason:
            reason.source = reason.source or source.source_info
            raise

    def _translate(self, source: JaxprEqn, inputs: list[Variable]) -> list[Variable]:
        name, params, line = source.primitive.name, source.params, source.source_info
        if name in _CALLS:
            return self.inline(params["jaxpr" if "jaxpr" in params else "call_jaxpr"], inputs, line)
        if name == "cond" and (chosen := inputs[0].constant) is not None:
            branch = params["branches"][chosen.clip(0, len(params["branches"]) - 1)]
            return self.inline(branch, inputs[1:], line)
        if source.effects and name not in _BLOCKS:
            raise Unsupported("it has a side effect, such as a print or a callback")
        if name in _IDENTITIES:
            return inputs
        # This comes first, since a rewrite would take any other kind of key for Threefry's.
        outputs = [_variable(each.aval) for each in source.outvars]
        if name in REWRITES and has_default_options(params):
            rewritten = jax.make_jaxpr(lambda *operands: REWRITES[name](*operands, **params))
            with jax.debug_key_reuse(False):
                traced = rewritten(*(atom.aval for atom in source.invars))
            return self.inline(traced, inputs, line)
        if (
            name == "transpose"
            and tuple(params["permutation"]) == (1, 0)
            and (product := self._swapped(inputs[0]))
        ):
            name, inputs, params = product
        key = (name, repr(params) if name not in _BLOCKS else object(), *inputs)
        if key not in self._seen:
            self._seen[key] = outputs
            if name in _BLOCKS:
                params = _BLOCKS[name](source)
            self.equations.append(Equation(name, inputs, outputs, params, line))
            self._sources.update(dict.fromkeys(outputs, self.equations[-1]))
        return self._seen[key]

    def _swapped(self, matrix: Variable) -> tuple[str, list[Variable], dict[str, Any]] | None:
        """(A B)ᵀ = Bᵀ Aᵀ. Gradients are full of these, and reading across rows is slow."""
        source = self._sources.get(matrix)
        if not (source and source.name == "dot_general"):
            return None
        summed, batch = source.params["dimension_numbers"]
        if batch[0] or any(len(x.shape) != len(summed[0]) + 1 for x in source.inputs):
            return None
        params = {**source.params, "dimension_numbers": (summed[::-1], batch)}
        return source.name, source.inputs[::-1], params

    def _constant(self, value: ArrayLike, aval: AbstractValue) -> Variable:
        if isinstance(value, Tracer):
            raise Unsupported("a function inside it closes over a traced value")
        variable = _variable(aval)
        if _is_key(aval):
            with jax.ensure_compile_time_eval():
                value = np.ascontiguousarray(jax.random.key_data(value)).view(np.uint64)
        elif getattr(value, "dtype", None) == jax.dtypes.float0:
            value = np.zeros(variable.shape, bool)
        variable.constant = np.asarray(value).astype(variable.dtype).reshape(variable.shape)
        if variable.shape:
            return variable
        return self._seen.setdefault((variable.dtype, variable.constant.tobytes()), [variable])[0]


def _scan(source: JaxprEqn) -> dict[str, Any]:
    """JAX's versions say in different ways which operands are scanned, but the ranks tell."""
    body = flatten(source.params["jaxpr"], source.source_info)

    def count_unscanned(atoms: Sequence[Any], variables: list[Variable]) -> int:
        return sum(atom.aval.ndim == len(inner.shape) for atom, inner in zip(atoms, variables))

    stop = count_unscanned(source.invars, body.inputs)
    carry = slice(stop - count_unscanned(source.outvars, body.outputs), stop)
    length, reverse = source.params["length"], source.params["reverse"]
    return {"body": body, "carry": carry, "length": length, "reverse": reverse}


_BLOCKS = {
    "scan": _scan,
    "cond": lambda source: {
        "branches": [flatten(each, source.source_info) for each in source.params["branches"]]
    },
    "while": lambda source: {
        "test": flatten(source.params["cond_jaxpr"], source.source_info),
        "body": flatten(source.params["body_jaxpr"], source.source_info),
    },
}


def _is_key(aval: AbstractValue) -> bool:
    return jnp.issubdtype(getattr(aval, "dtype", bool), jax.dtypes.prng_key)


def _variable(aval: AbstractValue) -> Variable:
    if not isinstance(aval, ShapedArray):
        raise Unsupported(f"it uses a value of the type {aval}")
    if not all(isinstance(size, int | np.integer) for size in aval.shape):
        raise Unsupported("it has an array of symbolic shape")
    if str(aval.dtype) == "key<fry>":
        return Variable(tuple(map(int, aval.shape)), np.dtype(np.uint64))
    if aval.dtype == jax.dtypes.float0:  # The tangent of a whole number holds nothing.
        return Variable(tuple(map(int, aval.shape)), np.dtype(bool))
    if _is_key(aval) or aval.dtype not in _DTYPES:
        raise Unsupported(f"it uses the dtype {aval.dtype}")
    return Variable(tuple(map(int, aval.shape)), np.dtype(aval.dtype))
