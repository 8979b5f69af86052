"""Several devices through `jax.sharding`, and several hosts through `jax.distributed`."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from tdjax.sweep.plan import Plan


def local_devices() -> list[Any]:
    """This process's devices; only the default one, if the user has chosen it."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return [chosen] if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)


def shard(plan: Plan, setting: Any, world: Any, world_marks: Any) -> tuple[Any, Any]:
    """Split a task's seeds among the devices, or else its settings. XLA follows the inputs."""
    if plan.devices == 1:
        return jax.device_put(setting), world
    mesh = Mesh(np.array(local_devices()), ("run",))
    by_seed = plan.seeds % plan.devices == 0

    def put(value: Any, split: Any) -> Any:
        return jax.device_put(value, NamedSharding(mesh, PartitionSpec(*["run"] * bool(split))))

    setting = setting._replace(
        swept=put(setting.swept, not by_seed), fixed=put(setting.fixed, False)
    )
    return setting, jax.tree.map(lambda x, mark: put(x, mark and by_seed), world, world_marks)


def agreed(number: int) -> int:
    """The first process's number, so that all hosts cut the work alike."""
    if jax.process_count() == 1:
        return number
    from jax.experimental.multihost_utils import broadcast_one_to_all

    return int(broadcast_one_to_all(np.int32(number)))


def merge_hosts(results: dict[str, np.ndarray], filled: np.ndarray) -> dict[str, np.ndarray]:
    """On every host, each run's results from the host that `filled` them in."""
    if jax.process_count() == 1:
        return results
    from jax.experimental.multihost_utils import process_allgather

    owner = np.argmax(process_allgather(filled), 0)
    places = (owner, *np.indices(owner.shape, sparse=True))
    return {name: process_allgather(values)[places] for name, values in results.items()}


def wait_for_hosts() -> None:
    agreed(0)
