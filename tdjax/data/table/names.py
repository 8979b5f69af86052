"""The usual names of columns, and finding columns by their names."""

import fnmatch
import re
from collections.abc import Mapping, Sequence
from typing import cast

from tdjax.core.errors import InputError, suggest
from tdjax.data.table.layout import ROLES
from tdjax.data.table.options import Names, Options, flag
from tdjax.data.table.sheet import Sheet, Unreadable, listed, name_key, tidy


def _keys(names: str, endings: str = "") -> set[str]:
    return {name_key(name + end) for name in names.split() for end in ["", *endings.split()]}


def _probability_keys(policies: str) -> set[str]:
    words = ["prob", "probs", "probability", "probabilities", "p"]
    forms = ("{0}{1}", "{0}policy{1}", "{0}action{1}", "{1}{0}")
    return {form.format(p, word) for p in policies.split() for word in words for form in forms}


# Each role has tiers of names. A later tier counts only if no earlier one matches.
USUAL: dict[str, list[set[str]]] = {
    "reward": [_keys("reward rewards"), _keys("rew r"), _keys("rews")],
    "episode": [
        _keys("episode trajectory traj ep eps", "id index idx number num no"),
        _keys("episodes episode_ids mdp_id"),
        _keys("id"),
        _keys("trajectories trajectory_ids traj_ids ep_ids eps_ids episode_indices"),
    ],
    "step": [
        _keys("step timestep transition sequence", "index idx number num no") - {"sequence"},
        _keys("t steps step_id"),
        _keys("timestamp time"),
    ],
    "episode_start": [_keys("episode_start episode_starts is_first")],
    "terminated": [
        _keys("terminated terminal terminals termination terminations is_terminal"),
        _keys("terminateds is_terminals is_terminated"),
    ],
    "truncated": [
        _keys("truncated truncation truncations timeout timeouts TimeLimit.truncated"),
        _keys("truncateds is_truncated"),
    ],
    "done": [_keys("done dones is_done is_last")],
    "action": [_keys("action actions"), _keys("act a"), _keys("acts")],
    "behavior_prob": [
        _probability_keys("behavior behaviour logging"),
        _probability_keys("action allaction") | _keys("propensity propensity_score pscore mu"),
    ],
    "target_prob": [_probability_keys("target evaluation eval"), _keys("pi")],
    "rho": [_keys("importance_ratio importance_weight is_ratio"), _keys("rho")],
}
USUAL_STATE = [
    _keys("state states observation observations obs features"),
    _keys("s"),
    _keys("obses"),
]
USUAL_ENVIRONMENT = _keys("env environment worker", "id ids index idx number num no")
# These may also change from step to step, so they only draw a warning.
MAYBE_ENVIRONMENT = _keys("run seed agent actor", "id index idx number num no")
# These are as likely to be features, so they take a role only if not asked for as features.
_DOUBTFUL = _keys("r a t mu pi rho time timestamp")


def usual_keys(*roles: str) -> set[str]:
    return {key for role in roles for tier in USUAL[role] for key in tier}


def split_patterns(patterns: Names, names: Sequence[str] = ()) -> list[str]:
    items = [] if patterns is None else [patterns] if isinstance(patterns, str) else patterns
    parts = (p for item in map(tidy, items) for p in ([item] if item in names else item.split(",")))
    return [part.strip() for part in parts if part.strip()]


def _named_keys(options: Options, *names: str) -> set[str]:
    """Text with commas may be one column's name, or a list of names."""
    values = [options.get(name) for name in names]
    whole = [value for value in values if isinstance(value, str)]
    return {name_key(name) for value in values for name in [*whole, *split_patterns(value)]}


def expected_keys(options: Options) -> set[str]:
    """The names that show a row to be the header."""
    named = _named_keys(options, *ROLES, "environment", "features", "state")
    return usual_keys(*USUAL).union(*USUAL_STATE, named)


def text_keys(options: Options) -> set[str]:
    """The columns of labels, whose spelling a parser must keep."""
    ids = _named_keys(options, "episode") or usual_keys("episode")
    ids |= _named_keys(options, "environment") | USUAL_ENVIRONMENT
    if "features" in options:
        return ids
    states = _named_keys(options, "state") or set().union(*USUAL_STATE)
    forms = ("{}", "next{}", "new{}", "{}next", "{}prime", "{}tp1", "{}p")
    later = {form.format(key) for key in states for form in forms if form != "{}p" or key == "s"}
    return ids | later | _named_keys(options, "next_state")


def find_named(sheet: Sheet, wanted: str, option: str) -> str:
    if tidy(wanted) in sheet.columns:
        return tidy(wanted)
    found = find_usual([{name_key(wanted)}], sheet, sheet.names, flag(option))
    if found is None:
        hint = suggest(wanted, [name for name in sheet.names[:200] if name])
        raise InputError(f"{sheet.name} has no column {wanted!r} for {flag(option)}. {hint}")
    return found


def find_usual(tiers: list[set[str]], sheet: Sheet, among: list[str], flags: str) -> str | None:
    for tier in tiers:
        found = [name for name in among if name and name_key(name) in tier]
        if len(found) > 1:
            raise InputError(
                f"{sheet.name} has several columns that could be meant: {listed(found)}. Give "
                f"the exact name with {flags}."
            )
        if found:
            return found[0]
    return None


def declined_options(sheet: Sheet, options: Options) -> set[str]:
    """The options given as "none", which says that the table has no such column."""
    has_column = "none" in map(name_key, sheet.names)
    return {option for option, value in options.items() if value == "none" and not has_column}


def find_roles(
    sheet: Sheet, options: Options, defaults: Mapping[str, object]
) -> tuple[dict[str, str], list[str]]:
    """Find each role's column, and the further columns that were named to tell episodes apart."""
    declined = declined_options(sheet, options)
    named = {option: value for option, value in options.items() if option not in declined}
    groups, ids = (
        [find_named(sheet, name, option) for name in split_patterns(names, sheet.names)]
        for option, names in [(o, cast("Names", named.get(o))) for o in ("environment", "episode")]
    )
    roles = {"episode": ids.pop()} if ids else {}
    for role in (role for role in ROLES if role in named and role != "episode"):
        roles[role] = find_named(sheet, str(named[role]), role)
    observed = split_patterns(options.get("features") or options.get("state"))
    asked_for = {name_key(name) for name in observed if not _is_glob(name)}
    for role in (role for role in USUAL if role in defaults and role not in options):
        if defaults[role] not in roles.values():
            roles[role] = str(defaults[role])
    for role, tiers in USUAL.items():
        rival = {"step": "order_by", "rho": "target_prob"}.get(role)
        if {role, rival} & {*roles, *declined}:
            continue
        # A time may be both the order and a feature.
        reserved = asked_for & (_DOUBTFUL | {"id"}) if role != "step" else set()
        used = {*roles.values(), *groups, *ids}
        free = [n for n in sheet.names if n not in used and name_key(n) not in reserved]
        if role == "action":  # The logged policy can be evaluated without its actions.
            free = [name for name in free if not isinstance(sheet.columns[name], Unreadable)]
        if found := find_usual(tiers, sheet, free, flag(role)):
            roles[role] = found
    if "reward" not in roles:
        raise InputError(
            f"{sheet.name} has no column named 'reward'. Name it with --reward; the columns are "
            f"{listed(sheet.names, 30)}."
        )
    return roles, groups + ids


def match(sheet: Sheet, patterns: Names, option: str, reserved: set[str]) -> list[str]:
    """Patterns leave out the `reserved` columns; a name given in full is always taken."""
    chosen = []
    for pattern in split_patterns(patterns, sheet.names):
        if pattern in sheet.columns or not _is_glob(pattern):
            chosen.append(find_named(sheet, pattern, option))
            continue
        found = _glob(sheet.names, pattern, "_") or _glob(sheet.names, pattern, "")
        if not set(found) - reserved:
            raise InputError(
                f"{flag(option)} {pattern!r} matches no column of {sheet.name} that has no other "
                f"role. The columns are {listed(sheet.names, 30)}."
            )
        chosen += [name for name in found if name not in reserved]
    if not chosen:
        raise InputError(f"{flag(option)} is empty. Give names, or a pattern such as 'state_*'.")
    return list(dict.fromkeys(chosen))


def _is_glob(pattern: str) -> bool:
    return any(mark in pattern for mark in "*?[")


def _glob(names: list[str], pattern: str, joiner: str) -> list[str]:
    def plain(text: str) -> str:
        return re.sub(r"[ _]+|-(?![^\[]*\])", joiner, text.casefold())

    return [name for name in names if name and fnmatch.fnmatchcase(plain(name), plain(pattern))]


def bookkeeping_columns(names: list[str]) -> set[str]:
    """Find ids, row numbers and next states, which a pattern for features should not take."""
    usual = usual_keys(*USUAL) - _DOUBTFUL
    is_id = re.compile(r"(?i:^unnamed: \d+|^index|^episode[ _]name|[ _.-]id)$|[a-z]I[dD]$")
    ids = {name for name in names if name_key(name) in usual or is_id.search(name)}
    keys = set(map(name_key, names))
    return ids | {name for name in names if _before(name) in keys or "next" in _words(name)}


def next_columns(names: Sequence[str], among: list[str]) -> dict[str, str]:
    """Map each name to the column of its next value, such as next_x, x_next or x', if any."""
    by_earlier = {_before(name): name for name in among}
    return {name: by_earlier[name_key(name)] for name in names if name_key(name) in by_earlier}


def _words(name: str) -> list[str]:
    return re.split(r"[\W_]+", name.casefold())


def _before(name: str) -> str | None:
    key = name_key(name)
    earlier = re.sub("next|prime|tp1$|^new(?=obs|state)", "", key, count=1)
    return earlier if earlier and earlier != key else None
