"""The ways people and programs spell one number, truth value, label or blank."""

import math
import re

from tdjax.data.table.sheet import tidy

BLANKS = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "–", "—", "\\n"}
_TRUE = ["true", "t", "yes", "y", "on", "wahr", "ja", "vrai", "oui", "verdadero", "sí", "vero"]
_FALSE = ["false", "f", "no", "n", "off", "falsch", "nein", "faux", "non", "falso"]
TRUTHS = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)

AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_DECIMAL = re.compile(r"[+-]?\d*([.,])\d+(?:[eE][+-]?\d+)?%?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")


class AmbiguousNumber(ValueError):
    """A number such as 1,234, which may be a little over one, or over a thousand."""


def decimal_mark(text: str) -> str | None:
    """Return the decimal mark of a number that can be read only one way."""
    found = _DECIMAL.fullmatch(text.strip())
    return found[1] if found and not AMBIGUOUS.fullmatch(found[0]) else None


def parse_number(text: str, decimal: str | None, decimal_is_stated: bool) -> float:
    """Return NaN for a blank. Raise ValueError for what is neither a number nor a truth value."""
    text = tidy(text).casefold().replace("−", "-")
    if text in BLANKS:
        return math.nan
    if text in TRUTHS:
        return TRUTHS[text]
    scale = 100 if text.endswith("%") else 1
    # Spreadsheets protect a number from reformatting as '12 or ="12".
    text = text.removesuffix("%").lstrip("'=").strip('" ')
    if AMBIGUOUS.fullmatch(text):
        if (decimal or ".") not in text:
            if not decimal_is_stated:
                raise AmbiguousNumber(text)
            text = re.sub("[.,]", "", text)
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    if "_" in text:
        raise ValueError(text)
    return float(text.replace(",", ".")) / scale


def label_text(value: object) -> str:
    """Spell 3.0 as 3, because programs write integers as floats if their column has a blank."""
    text = str(value)
    if text.isascii() and text.isalnum():
        return text
    return whole_number_text(tidy(text), ".,")


def whole_number_text(text: str, decimal_marks: str) -> str:
    whole = re.fullmatch(rf"(-?\d+)[{decimal_marks}]0{{1,2}}", text)
    return whole[1] if whole else text


def is_blank_label(text: str) -> bool:
    # "None" is a likely name for an action or a state.
    return text.strip().lower() in BLANKS and text.strip().lower() != "none"
