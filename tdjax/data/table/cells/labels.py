"""Columns of labels, such as states and episodes, as codes. Distinct labels stay distinct."""

import json
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from tdjax.core.errors import InputError
from tdjax.data.numeric import EXACT_BELOW
from tdjax.data.steps import Doubt
from tdjax.data.table.cells.spelling import is_blank_label, label_text, whole_number_text
from tdjax.data.table.layout import Finding, fact
from tdjax.data.table.sheet import Sheet, listed, once, tidy

# A null becomes one of these when a column is turned into text.
_PRINTED_NULLS = ("", "nan", "<NA>")
_PRINTED_FLOAT = re.compile(r"\s*-?(?:\d{16,}\.0|\d\.\d+[eE]\+\d+)\s*")


class Labels(NamedTuple):
    """Codes shaped (columns, rows), with -1 for blanks, and the text of each code."""

    codes: np.ndarray
    texts: list[str]
    findings: list[Finding]


def as_text(cell: object) -> str:
    return str(cell.tolist() if isinstance(cell, np.ndarray) else cell)


def distinct(
    column: pd.Series, spell: Callable[[object], str] = as_text
) -> tuple[np.ndarray, list[str]]:
    """Return a code for each cell, with -1 for nulls, and the text of each distinct cell."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):
        codes, values = pd.factorize(column.astype(object).map(spell, na_action="ignore"))
    return codes, [spell(value) for value in values.tolist()]


@once
def blanks(sheet: Sheet, name: str) -> np.ndarray:
    """Find the blank cells in a column of any kind, such as actions."""
    if (array := sheet.array(name)) is not None:
        return np.asarray(np.isnan(array).reshape(len(array), -1).all(axis=1))
    column = sheet.column(name)
    if column.dtype.kind != "O":
        return column.isna().to_numpy()
    if column.dtype == object:  # Lists would be slow to spell out.
        column = column.where(column.isna() | column.map(lambda cell: isinstance(cell, str)), "0")
    codes, texts = distinct(column)
    return np.array([*map(is_blank_label, texts), True])[codes]


@once
def read_labels(sheet: Sheet, *names: str) -> Labels:
    """Labels are sorted, numbers first and by value, so that the rows' order does not matter."""
    columns = [distinct(sheet.column(name), _as_label) for name in names]
    used = _without_blanks(sheet, [texts for _, texts in columns])
    label_of = {text: text for texts in used for text in texts}
    findings = [*_check_digits(sheet, names, used), *_respell(sheet, names[0], used, label_of)]
    known = sorted(set(label_of.values()))
    values = np.asarray(pd.to_numeric(pd.Series(known, dtype=object), errors="coerce"), float)
    known = [known[index] for index in np.argsort(values, kind="stable")]
    code_of_label = {label: code for code, label in enumerate(known)}
    code_of = {text: code_of_label[label] for text, label in label_of.items()}
    recoded = [
        np.array([*(code_of.get(text, -1) for text in texts), -1], np.int32)[codes]
        for codes, texts in columns
    ]
    return Labels(np.stack(recoded), known, findings)


def joint_codes(parts: list[Labels]) -> np.ndarray:
    """Number the combinations of several columns' labels in order. Any blank gives -1."""
    joint = parts[0].codes.astype(np.int32, copy=len(parts) > 1)
    for codes, texts, _ in parts[1:]:
        is_known = (joint >= 0) & (codes >= 0)
        pairs = joint[is_known].astype(int) * len(texts) + codes[is_known]
        joint[is_known], joint[~is_known] = pd.factorize(pairs, sort=True)[0], -1
    return joint


def doubt_lookalikes(labels: list[str], kind: str) -> Iterator[Doubt]:
    def plain(label: str) -> str:
        return unicodedata.normalize("NFKC", label).casefold().rstrip(".。")

    if not re.fullmatch("[0-9-]*", "".join(labels)) and (alike := _alike(set(labels), plain)):
        more = f" There are {len(alike):,} such groups." * (len(alike) > 1)
        yield Doubt(
            f"The {kind} {listed(min(alike))} differ only in letter case, width or a full stop, "
            f"and were kept apart.{more} If they are the same, spell them alike."
        )


def joint_label(parts: Sequence[str]) -> str:
    return parts[0] if len(parts) == 1 else json.dumps(parts, ensure_ascii=False)


def _as_label(cell: object) -> str:
    is_whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < EXACT_BELOW
    return str(int(cell)) if is_whole else as_text(cell)  # pyright: ignore[reportArgumentType]


def _without_blanks(sheet: Sheet, columns: list[list[str]]) -> list[set[str]]:
    """A typed format has real nulls, so among its words "NA" or "-" is one more label."""
    nulls = {text for texts in columns for text in texts if is_blank_label(text)}
    if nulls and sheet.is_typed and any(re.search(r"[^\d.-]", t) for t in {*columns[0]} - nulls):
        nulls -= set(columns[0]).difference(_PRINTED_NULLS)
    return [set(texts) - nulls for texts in columns]


def _check_digits(sheet: Sheet, names: tuple[str, ...], columns: list[set[str]]) -> Iterator[Doubt]:
    """Long ids that were floats before they came here have lost their last digits."""
    rounded = {}
    for name, texts in zip(names, columns):
        is_single = sheet.column(name).dtype in (np.float32, pd.Float32Dtype())
        limit = 2**24 if is_single else EXACT_BELOW
        floats = (t for t in texts if is_single or ("." in t and _PRINTED_FLOAT.fullmatch(t)))
        if long := [text for text in floats if abs(float(text)) >= limit]:
            rounded[name] = min(long)
    for name, text in rounded.items():
        problem = (
            f"Column {name!r} of {sheet.name} holds long ids as floats, such as {text}, which "
            "have lost their last digits. Write them as text or as integers (in pandas, the dtype "
            "'Int64' allows blanks)."
        )
        if len(rounded) < len(names):  # They cannot match the exact ids in the other column.
            raise InputError(problem)
        yield Doubt(problem)


def _respell(
    sheet: Sheet, name: str, columns: list[set[str]], label_of: dict[str, str]
) -> Iterator[Finding]:
    """Take spaces and a final ".0" out of `label_of`, unless those tell labels apart."""
    if all(text.isascii() and text.isalnum() for text in label_of):
        return
    # In "1,0" beside "1,1", the comma separates two coordinates.
    has_pairs = any("," in text and label_text(text) == tidy(text) for text in label_of)
    marks = "." if has_pairs else ".,"
    rules: list[Callable[[str], str]] = [tidy, lambda text: whole_number_text(text, marks)]
    for rule in rules:
        current = [{label_of[text] for text in texts} for texts in columns]
        # Two columns may spell one label in two ways, as when a blank has made floats of one.
        if sheet.is_typed and len(current) > 1 and set.intersection(*current):
            current = [set.union(*current)]
        alike = [group for labels in current for group in _alike(labels, rule)]
        are_slips = rule is tidy and not sheet.is_typed and all(map(_is_typing_slip, alike))
        if not alike or are_slips:
            label_of |= {text: rule(label) or label for text, label in label_of.items()}
        if alike:
            reading = "one label" if are_slips else "different labels"
            remedy = "name them differently" if are_slips else "spell them alike"
            yield (fact if sheet.is_typed else Doubt)(
                f"In column {name!r}, {listed(min(alike))} were read as {reading}. If that is "
                f"wrong, {remedy}."
            )


def _alike(labels: set[str], rule: Callable[[str], str]) -> list[list[str]]:
    """Find the groups of labels that `rule` would merge."""
    groups: dict[str, list[str]] = {}
    for label in labels:
        groups.setdefault(rule(label), []).append(label)
    return [sorted(group) for group in groups.values() if len(group) > 1]


def _is_typing_slip(spellings: list[str]) -> bool:
    """Whether each has at most one stray space. More may be a layout, as of a board's squares."""
    return all(len(text) <= len(tidy(text)) + 1 for text in spellings)
