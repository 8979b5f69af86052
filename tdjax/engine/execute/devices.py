"""Several devices through `jax.sharding`, and several hosts through `jax.distributed`."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike

from tdjax.core.errors import InputError
from tdjax.engine.drivers.plan import Plan, sharded_axis
from tdjax.engine.program.batch import Shape, bit
from tdjax.numerics.flags import default_device

Tree = TypeVar("Tree")


def local_devices() -> Sequence[object]:
    """This process's devices, or only the default one, if the user has chosen it."""
    chosen = default_device()
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def shard(plan: Plan, shape: Shape, given: Tree, axes: Tree) -> Tree:
    """Split one axis of a task among the devices. XLA then follows the inputs."""
    if plan.devices == 1:
        return jax.device_put(given)
    mesh = Mesh(np.array(local_devices()), ("run",))
    split = bit(sharded_axis(shape, plan.devices), len(shape))

    def put(value: ArrayLike, own: int) -> Array:
        before = (own // (2 * split)).bit_count()
        names = [None] * before + ["run"] if own & split else []
        return jax.device_put(value, NamedSharding(mesh, PartitionSpec(*names)))

    return jax.tree.map(put, given, axes)


def agreed(plan: Plan, shape: Shape) -> Plan:
    """The plan with the tasks of the first process, since hosts may judge the costs differently."""
    from jax.experimental.multihost_utils import broadcast_one_to_all

    task = tuple(np.asarray(broadcast_one_to_all(np.array(plan.shape, np.int32))).tolist())
    divisible = task[sharded_axis(shape, plan.devices)] % plan.devices == 0
    return Plan(task, plan.chunk, plan.devices if divisible else 1)


def merge_hosts(results: dict[str, np.ndarray], filled: np.ndarray) -> dict[str, np.ndarray]:
    """On every host, each run's results from the host that `filled` them in."""
    if jax.process_count() > 1:
        from jax.experimental.multihost_utils import process_allgather

        by_host = np.asarray(process_allgather(filled))
        places = (by_host.argmax(0), *np.indices(filled.shape, sparse=True))
        results = {name: process_allgather(values)[places] for name, values in results.items()}
        filled = np.any(by_host, 0)
    if not filled.all():
        raise InputError(
            f"{np.sum(~filled):,} of the sweep's {filled.size:,} runs were made by no process. "
            "Check that all hosts run the same call with the same version of tdjax."
        )
    return results


def wait_for_hosts() -> None:
    if jax.process_count() > 1:
        from jax.experimental.multihost_utils import sync_global_devices

        sync_global_devices("tdjax")
