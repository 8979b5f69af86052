"""Derivatives of the loop, through the hooks that `jax.interpreters` offers."""

from jax.interpreters import ad, partial_eval

from tdjax.engine.derivatives import forward_mode, reverse_mode
from tdjax.engine.primitive.rules import jvp_p, loop_p


def register() -> None:
    ad.primitive_jvps[loop_p] = ad.primitive_jvps[jvp_p] = forward_mode.jvp
    partial_eval.custom_partial_eval_rules[jvp_p] = forward_mode.values_first
    partial_eval.partial_eval_jaxpr_custom_rules[jvp_p] = forward_mode.values_first_in_a_checkpoint
    ad.primitive_transposes[loop_p] = reverse_mode.transpose
