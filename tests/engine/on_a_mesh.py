"""td.run on several devices. The tests run this in a process that has four of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, stream
from jax.sharding import Mesh, PartitionSpec
from learners.test_contract import LEARNERS, data, make

import tdjax as td

LAMS, SPLIT = jnp.linspace(0.1, 0.8, 4), PartitionSpec("device")


def shared_out(function, **options):
    mesh = Mesh(np.array(jax.devices()), ("device",))
    return jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=SPLIT, out_specs=SPLIT, **options)


def fit(alpha):
    return td.fit(td.TD(0.5, alpha=alpha / 10), stream()).weights


def check_a_mesh_does_not_change_later_calls():
    def is_generated():
        return "tdjax_kernel" in jax.jit(jax.vmap(fit)).lower(LAMS).as_text()

    mapped = jax.pmap(fit)(LAMS)
    assert is_generated()
    close(jax.jit(shared_out(fit, check_vma=False))(LAMS), mapped)
    with jax.set_mesh(jax.make_mesh((4,), ("device",))):
        close(jax.jit(jax.vmap(fit))(jax.device_put(LAMS, SPLIT)), mapped)
    assert is_generated()
    close(jax.vmap(fit)(LAMS), mapped)


def check_shard_map():
    def slopes(function):
        return jax.jit(jax.grad(lambda lams: (function(lams) ** 2).sum()))(LAMS)

    close(jax.jit(shared_out(fit))(LAMS), jax.vmap(fit)(LAMS))
    close(slopes(shared_out(fit)), slopes(jax.vmap(fit)))
    for kind in LEARNERS:
        fits = shared_out(lambda lam, kind=kind: td.fit(make(kind, lam), data(kind)).weights)
        assert jax.eval_shape(fits, LAMS).shape == ((4, 2, 3) if kind is td.Horde else (4, 3))
    cliff = td.Control(td.CliffWalking(), td.features.OneHot(48))
    for function in (
        lambda lam: cliff.run(td.TD(lam, alpha=0.1), 5)[1],
        lambda lam: td.sweep_arrays(td.LSTD, {"lam": lam[None]}, stream())["weights"],
        lambda lam: td.Garnet(5, 2, 2, 3, discount=lam).sample(5).reward,
    ):
        jax.eval_shape(shared_out(function, check_vma=False), LAMS)
        with pytest.raises(td.InputError, match="check_vma=False"):
            jax.eval_shape(shared_out(function), LAMS)
