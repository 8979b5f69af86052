"""JAX's flags that affect a result, and those that a sweep must switch off."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax


class NumericalFlags(NamedTuple):
    """The flags that change what a traced program computes without showing in its equations."""

    enable_x64: bool
    threefry_partitionable: bool

    @classmethod
    def current(cls) -> "NumericalFlags":
        return cls(*(getattr(jax.config, f"jax_{name}") for name in cls._fields))

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """JAX's context managers hold for one thread, so a worker must set them again."""
        with jax.enable_x64(self.enable_x64):  # noqa: SIM117
            with jax.threefry_partitionable(self.threefry_partitionable):
                yield


def default_device() -> jax.Device | str | None:  # pyright: ignore[reportInvalidTypeForm]
    """The device or platform that the user has chosen, if any."""
    return jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]


def platform() -> str:
    """Where JAX computes by default, such as "cpu"."""
    device = default_device()
    return str(getattr(device, "platform", device) or jax.default_backend())


def is_set(flag: str) -> bool:
    return getattr(jax.config, f"jax_{flag}")


def is_debugging() -> bool:
    return any(map(is_set, ("debug_nans", "debug_infs", "disable_jit")))


@contextlib.contextmanager
def batch_mode() -> Iterator[None]:
    """The flags for a sweep, which is always compiled and places its own data on the devices.

    A diverged run is a result there, so its NaN must not stop the other runs.
    """
    # `set_mesh` raises inside `jit`, where a sweep has a clearer error to give.
    no_mesh = contextlib.nullcontext if jax.sharding.get_abstract_mesh().empty else jax.set_mesh
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False), no_mesh(None):
        yield
