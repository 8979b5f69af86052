"""Which keys of a config its sweeps take their values from, so that no change goes unheeded."""

import warnings
from collections.abc import Collection, Iterable, Mapping

from tdjax.core.errors import InputError, TdjaxWarning
from tdjax.results.dataset import Config
from tdjax.study.changes import LENGTHS
from tdjax.study.keys import CASE_KEYS, SWEEP_KEYS, names_in_only
from tdjax.study.objects import GridKey
from tdjax.study.value_key import value_key


class Sources:
    """The dotted keys that the selected sweeps read, and those that lose to another key."""

    def __init__(self, config: Config) -> None:
        self.sweeps: list[tuple[str, str]] = []
        self._config, self._read = config, {"title", "precision", "only", "report"}
        self._overridden: list[tuple[str, str]] = []

    def add(
        self,
        case: str,
        label: str,
        keys: Mapping[str, GridKey],
        grids: Iterable[Mapping[str, GridKey]],
    ) -> None:
        """Note a sweep, the keys that it varies, and the grids that offered it values."""
        config, table = self._config, self._config["cases"][case]
        self.sweeps.append((case, label))
        self._read |= {f"cases.{case}.{key}" for key in CASE_KEYS if key != "grid"}
        self._read |= {f"learners.{label}", *(key.where for key in keys.values())}
        for key in config.keys() & SWEEP_KEYS:
            own = next((x for x in (LENGTHS if key in LENGTHS else [key]) if x in table), None)
            if own is None:
                self._read.add(key)
            else:
                self._compare(key, f"cases.{case}.{own}", (key, config[key]), (own, table[own]))
        for grid in grids:
            for name in grid.keys() & keys.keys():
                offered, taken = grid[name], keys[name]
                if offered is not taken:
                    self._compare(offered.where, taken.where, offered.values, taken.values)

    def _compare(self, loser: str, winner: str, offered: object, taken: object) -> None:
        if value_key(offered) == value_key(taken):
            self._read.add(loser)
        else:
            self._overridden.append((loser, winner))

    def check(self, changed: Collection[str]) -> None:
        """Refuse a change that is overridden in every sweep, and warn of any other that is lost."""
        pairs = [*self._overridden, *self._idle_names()]
        pairs = [(loser, winner) for loser, winner in pairs if not _overlaps(winner, changed)]
        for key in changed:
            winners = ", ".join(sorted({x for loser, x in pairs if _overlaps(key, [loser])}))
            used, lost = _overlaps(key, self._read), f"Setting {key} has no effect"
            if winners and not used:
                raise InputError(f"{lost}, as it is overridden by {winners}. Set that instead.")
            if winners:
                message = f"{lost} where it is overridden by {winners}. Set that too."
                warnings.warn(message, TdjaxWarning, stacklevel=2)
            elif not used:
                message = f"{lost}, as none of the sweeps that run uses it."
                warnings.warn(message, TdjaxWarning, stacklevel=2)

    def _idle_names(self) -> list[tuple[str, str]]:
        """Each `only` that names something which does not run, with the `only` that prevents it."""
        cases, running = self._config["cases"], {name for each in self.sweeps for name in each}
        idle, pairs = set(names_in_only(self._config)) - running, []
        for case, table in cases.items():
            own = names_in_only(table)
            if own and (case in idle or (case in running and idle - cases.keys())):
                pairs.append(("only", f"cases.{case}.only"))
            if case in running and any((case, label) not in self.sweeps for label in own):
                pairs.append((f"cases.{case}.only", "only"))
        return pairs


def _overlaps(key: str, others: Iterable[str]) -> bool:
    """Whether one of the others is the key, lies within it, or holds it."""
    return any(f"{key}.".startswith(f"{x}.") or x.startswith(f"{key}.") for x in others)
