"""The code for each primitive. A rule takes a scope and an equation, and returns its outputs."""

from tdjax.codegen.rules import control, elementwise, indexing, passes, random, reductions, shapes
from tdjax.codegen.scope import Rule

RULES: dict[str, Rule] = {
    **elementwise.RULES,
    **shapes.RULES,
    **reductions.RULES,
    **passes.RULES,
    **indexing.RULES,
    **random.RULES,
    **control.RULES,
}
