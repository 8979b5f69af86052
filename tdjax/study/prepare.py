"""From a config to sweeps that are ready to run, in its precision and with its own modules."""

import contextlib
import itertools
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path

import jax

from tdjax.core.errors import InputError
from tdjax.engine.execute.prepared import PreparedSweep
from tdjax.numerics.flags import batch_mode
from tdjax.results.dataset import Config
from tdjax.study.design import specs_of
from tdjax.study.objects import located
from tdjax.study.own_modules import importing_from


@contextlib.contextmanager
def prepared(
    config: Config, changed: Collection[str], folder: Path
) -> Iterator[dict[str, PreparedSweep]]:
    """The sweeps by "case/learner", which must run within this context.

    Args:
        changed: the dotted keys that the user has set.
        folder: where the config lies.
    """
    float64 = config.get("precision", "float64") == "float64"
    sweeps, passed = dict[str, PreparedSweep](), 0
    with jax.enable_x64(float64), batch_mode(), importing_from(folder):
        try:
            for _ in _stages(config, changed, sweeps):
                passed += 1
        except Exception as error:
            if not float64 or isinstance(error, Warning):
                raise
            failure = error
        else:
            yield sweeps
            return
    if not _gets_further_in_float32(config, changed, folder, passed):
        raise failure
    cause = failure if isinstance(failure, InputError) else f"{type(failure).__name__}: {failure}"
    raise InputError(
        f"{cause}\nThis happens only because the study runs in float64. Set "
        'precision = "float32" at the top of the config.'
    ) from failure


def _stages(
    config: Config, changed: Collection[str], sweeps: dict[str, PreparedSweep]
) -> Iterator[None]:
    """Fill in `sweeps`, pausing after each stage. All are checked before any is traced."""
    specs, traced_problems = {}, {}
    for name, spec in specs_of(config, changed):
        specs[name] = spec
        yield
    for (case, label), spec in specs.items():
        with located(f"cases.{case}, learners.{label}"):
            sweeps[f"{case}/{label}"] = PreparedSweep(spec, traced_problems)
        yield


def _gets_further_in_float32(
    config: Config, changed: Collection[str], folder: Path, passed: int
) -> bool:
    """Only trying tells. The user's modules are read again, since they may hold arrays."""
    with jax.enable_x64(False), batch_mode(), importing_from(folder), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            stages = itertools.islice(_stages(config, changed, {}), passed + 1)
            return len(list(stages)) > passed
        except Exception:
            return False
