"""Classifying a single cell as missing, a value or text, and normalising it for comparison.

A *value* is a number, a date or a clock time. These tests look only at a cell's form. How it is to
be read, with which decimal mark or with the day or the month first, is decided for a whole column.
"""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

# Text from a file, or a value that a workbook or a DataFrame has already typed.
Cell = str | float | datetime.datetime

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

_MISSING_MARKERS = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "nat", "null"}
    | {"none", "nil", "missing", "no data", "nd", "n.d.", "n.d", "n/d", ".", "..", "...", "?"}
    | {"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "*", "\\n"}
)

# Tables for `str.translate`. The first deletes byte order marks, characters of zero width, marks
# of writing direction, and Ctrl-Z, which ends a DOS file.
_DELETE_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\x1a"))
_TYPOGRAPHIC_TO_ASCII = str.maketrans(
    "\N{MINUS SIGN}\N{EN DASH}\N{RIGHT SINGLE QUOTATION MARK}", "--'"
)
# The full-width forms of East Asian text lie this far above their ASCII characters.
_FULL_WIDTH_OFFSET = 0xFEE0

# The " x 10^-3" of "1.5 x 10^-3".
_POWER_OF_TEN = re.compile(r"\s*[x*\N{MULTIPLICATION SIGN}]\s*10\^([-+]?\d+)$")
# "-1.5", "1 234,5", "1.2D+03", or a detection limit such as "< 0,05".
_NUMBER = re.compile(
    r"(?P<below>(?:<=?|\N{LESS-THAN OR EQUAL TO})\s*)?(?P<sign>[-+]?)"
    r"(?P<digits>\d{1,3}(?:[ ']\d{3})+(?:[.,]\d*)?|\d[\d.,]*|[.,]\d+)"
    r"(?:[eEdD](?P<power>[-+]?\d+))?"
)
# Both commas of "1,2,34", and neither of "1,234,567".
_COMMA_NOT_OF_THOUSANDS = re.compile(r",(?!\d{3}\b)")
# "7", "-1.0" or "1,50", with no more digits before the mark than a float holds exactly.
_PLAIN_NUMBER = re.compile(r"-?\d{1,15}([.,]\d*)?")

# "Mar", "march" or "SEPT".
MONTH_NAME = re.compile(rf"(?<![a-z])(?:{'|'.join(MONTHS)})[a-z]*", re.IGNORECASE)
# A time of day or an elapsed time: "14:30", "2:30 pm", "14:30:05.5+01:00" or "2 days 06:00:00".
CLOCK_TIME = re.compile(
    r"(?:(?P<days>\d+)(?: ?d(?:ays?)?,? |\.(?=\d\d:\d\d:)))?"
    r"(?P<hours>\d+):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?"
    r"(?: ?(?P<meridiem>[ap])\.?m\.?)?"
    r"(?: ?(?:z|utc|gmt|(?P<zone_hours>[-+]\d\d):?(?P<zone_minutes>\d\d)?))?",
    re.IGNORECASE,
)
# "2024-03-31", "31.3.24 14:30", "2024-03", "3/2024", "20240331T1430" or "2024-W13".
_NUMERIC_DATE = re.compile(
    r"(?:\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}|\d{4}[-/]\d{1,2}|\d{1,2}[-/]\d{4}|\d{8}(?=T)"
    r"|\d{4}-?W\d\d)"
    r"(?:,?[ T]+\d[\d:.+\-]*(?: ?(?:[ap]m|z|utc|gmt|[-+][\d:]+))?)?",
    re.IGNORECASE,
)
# What lies between the digits and the punctuation of a date: "tue" and "th" in "tue, 20th".
_WORD_BETWEEN_DIGITS = re.compile(r"[^\d\s,.:/+'-]+")
# The words that a date may have beside its month: "tuesday", "th", "of", "pm" or "utc".
_DATE_WORD = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|[ap]m|of|utc|gmt")
# How each bracket changes the depth, going backwards. The parentheses may be full-width ones.
_BRACKET_DEPTHS = {")": 1, "]": 1, "\uff09": 1, "(": -1, "[": -1, "\uff08": -1}


def clean_text(text: str) -> str:
    """Remove padding, invisible characters and protective quotes from the text of a cell.

    Any run of whitespace becomes one space. The protective quotes, `="0100"` or `'0100'`, are
    those that keep a spreadsheet from converting the text.
    """
    if not text.isascii() or "\x1a" in text:
        text = text.translate(_DELETE_INVISIBLE)
    text = " ".join(text.split())
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] == "'" else text


def are_clean(texts: Iterable[str]) -> bool:
    """Return whether `clean_text` would surely change none of these, by one test for them all."""
    joined = f"~{'~'.join(texts)}~"
    is_padded_or_quoted = any(part in joined for part in ("  ", " ~", "~ ", "~'", '~="'))
    return joined.isascii() and joined.isprintable() and not is_padded_or_quoted


def cell_text(cell: object) -> str:
    """Return a cell as text. A float gets at most 15 digits, and a whole one no ".0"."""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def normalise_text(text: object) -> str:
    """Remove the differences of letter case, spacing and Unicode form, for comparing names."""
    return unicodedata.normalize("NFKC", clean_text(cell_text(text))).casefold()


def normalise_entry(cell: object) -> str:
    """Normalise a cell for comparison, so that 1, 1.0 and "1,0" are equal.

    A date equals its own midnight, and text is treated as by `normalise_text`.
    """
    text = normalise_text(cell).removesuffix(" 00:00:00")
    return cell_text(float(text.replace(",", "."))) if _PLAIN_NUMBER.fullmatch(text) else text


def split_unit(header: str) -> tuple[str, str]:
    """Split a header such as "algae (cells/ml)" into its name and its unit, which may be empty.

    The unit is what the last pair of brackets holds, as in "uptake (dark) (mg/(l d))".
    """
    depth = 0
    for index in range(len(header) - 1, 0, -1):
        depth += _BRACKET_DEPTHS.get(header[index], 0)
        if depth <= 0:
            is_pair = index < len(header) - 1
            return (header[:index].rstrip(), header[index + 1 : -1]) if is_pair else (header, "")
    return header, ""


def strip_brackets(header: str) -> str:
    """Return a header without all the pairs of brackets that end it."""
    while (name := split_unit(header)[0]) != header:
        header = name
    return header


def match_number(text: str) -> re.Match[str] | None:
    """Match a number with any decimal and thousands marks.

    The groups are `below` (the "<" of a detection limit), `sign`, `digits` (with their marks) and
    `power` (of ten).
    """
    if not text.isascii():
        # Only full-width forms are folded. NFKC would also turn a superscript into a digit.
        text = "".join(
            chr(ord(c) - _FULL_WIDTH_OFFSET) if "\uff01" <= c <= "\uff5e" else c for c in text
        )
        text = text.translate(_TYPOGRAPHIC_TO_ASCII)
    text = text.removeprefix("'")
    return _NUMBER.fullmatch(_POWER_OF_TEN.sub(r"e\1", text) if "^" in text else text)


def is_missing(cell: Cell) -> bool:
    """Return whether the cell is empty or holds a usual marker of a missing value, such as NA."""
    return isinstance(cell, str) and cell.casefold() in _MISSING_MARKERS


def is_date(cell: Cell) -> bool:
    """Return whether the cell has the form of a date, in digits or with an English month name.

    A bare run of digits, such as 20240331, counts as a number here.
    """
    if not isinstance(cell, str):
        return isinstance(cell, datetime.datetime)
    if _NUMERIC_DATE.fullmatch(cell):
        return True
    rest, month_count = MONTH_NAME.subn(" ", cell.lower())
    words = _WORD_BETWEEN_DIGITS.findall(rest)
    has_month_and_digit = month_count == 1 and any(map(str.isdigit, rest))
    return has_month_and_digit and all(map(_DATE_WORD.fullmatch, words))


def is_clock_time(cell: Cell) -> bool:
    """Return whether the cell is a time of day or an elapsed time, written with colons."""
    return isinstance(cell, str) and CLOCK_TIME.fullmatch(cell) is not None


@lru_cache(maxsize=4096)
def is_value(cell: Cell) -> bool:
    """Return whether the cell is a number, a date or a clock time."""
    if not isinstance(cell, str) or is_date(cell) or is_clock_time(cell):
        return True
    if match_number(cell) is None:
        return False
    # Several commas make one number only as thousands marks.
    return cell.count(",") < 2 or not _COMMA_NOT_OF_THOUSANDS.search(cell)


def is_text(cell: Cell) -> bool:
    """Return whether the cell is neither missing nor a value."""
    return not (is_missing(cell) or is_value(cell))
