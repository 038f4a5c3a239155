"""Tell real categories from numbers, dates and missing values that arrived as text."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

from pandas_cam._errors import ColumnTypeError, listing

# Up to this many numerals can be codes for categories; more are measurements.
MAX_CODES = 20
_SAMPLE = 2000

_MISSING_WORDS = frozenset(
    {"", ".", "..", "...", "-", "--", "–", "—", "?", "*", "na", "n/a", "n.a.", "n.a", "nan",
     "null", "nil", "missing", "<na>", "nat", "#n/a", "#null!", "#value!", "#div/0!", "#ref!",
     "#num!", "n/d", "n.d.", "k.a.", "\\n"}
)  # fmt: skip
_TOTAL_WORDS = frozenset({"total", "totals", "subtotal", "grand total", "sum"})
# Variation selectors, fillers and the like, which Python counts as printable.
_PRINTABLE_BUT_UNSEEN = re.compile(
    "[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180d\u2800\u3164\ufe00-\ufe0f\uffa0]"
)
_MINUS_SIGNS = "−–—‐‑‒﹣－"
_TO_HYPHEN = str.maketrans(dict.fromkeys(_MINUS_SIGNS, "-"))
_DIGITS = r"(\d[\d\s.,'’]*|[.,]\d+)(e[-+]?\d+)?"
_NUMBER = re.compile(rf"['=]?\"?[-+−(]?\s*[$€£¥]?\s*[-+−]?{_DIGITS}\s*[-%$€£¥)\"]?|[-+]?inf")
_MEASUREMENT = re.compile(rf"([<>≤≥~≈]=?|[a-z]{{3}}\s)?\s*[-+−]?{_DIGITS}\s*[^\d\s]{{0,8}}\d?")
_MONTH = r"(jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)"
    r"|(19|20)\d\d[-/](0[1-9]|1[0-2])|\d\d?/(19|20)\d\d|\d\d?:\d\d(:\d\d)?"
    rf"|([a-z]+,? )?(\d\d?(st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/, ]*\d{{2,4}}"
    rf"|{_MONTH}[-/ ]\d\d?(st|nd|rd|th)?,?[-/ ]\d{{2,4}}|{_MONTH}[-/ ]\d{{4}}))([ t,].*)?"
)


def is_blank(value: Any) -> bool:
    """SAS files give their text as bytes."""
    if isinstance(value, bytes):
        return not value.strip(b" \t\r\n\0")
    return isinstance(value, str) and not _visible(value).strip()


def is_date(value: Any) -> bool:
    return isinstance(value, str) and bool(_DATE.fullmatch(_plain(value)))


def _visible(text: str) -> str:
    if text.isascii() and text.isprintable():
        return text
    kept = (c for c in text if c.isspace() or c.isprintable())
    return _PRINTABLE_BUT_UNSEEN.sub("", "".join(kept))


def _plain(value: Any) -> str:
    return " ".join(_visible(str(value)).casefold().split())


def refuse_disguised(label: Hashable, levels: Sequence[Any], declared: bool) -> list[str]:
    """Raise if the distinct values are numbers or dates; return any doubts as warnings.

    ``declared`` says that the caller chose a categorical dtype, which settles a few codes.
    """
    texts = {level: _plain(level).translate(_TO_HYPHEN) for level in levels[:_SAMPLE]}
    words = {level: text for level, text in texts.items() if text not in _MISSING_WORDS}
    many = len(words) > MAX_CODES
    if declared and not all(isinstance(word, str | float) for word in words):
        return []
    whole = all(isinstance(word, float) and word.is_integer() for word in words)
    if not words or (declared and (not many or whole)):
        return []
    dates = [level for level, text in words.items() if _DATE.fullmatch(text)]
    if 2 * len(dates) >= len(words):
        raise ColumnTypeError(
            f"Column {label!r} holds dates or times as text, such as {listing(dates[:2])}. "
            f"{_units_row(texts, dates)}Convert it with pd.to_datetime(..., format=...), or with "
            "astype('category') for a few waves."
        )
    numbers = [
        level
        for level, text in words.items()
        if _NUMBER.fullmatch(text) or (many and _MEASUREMENT.fullmatch(text))
    ]
    if 2 * len(numbers) <= len(words):
        return []
    if not many and all(_plain(level).lstrip("-").isdecimal() for level in texts):
        return [
            f"Column {label!r} holds numbers as text ({listing(numbers, 3)}), and they are used as "
            "categories. Convert it with pd.to_numeric, or confirm with astype('category')."
        ] * (len(words) > 2)
    odd = [level for level in texts if not _parses(level)]
    odd.sort(key=lambda level: bool(_NUMBER.fullmatch(texts[level])))
    finding = f"Column {label!r} holds numbers as text, such as {listing((odd or numbers)[:3])}. "
    causes = _units_row(texts, numbers) + _odd_minus(levels)
    unexplained = [level for level in odd if level != levels[0] and not _parses(texts[level])]
    if causes and not unexplained:
        raise ColumnTypeError(f"{finding}{causes}".strip())
    raise ColumnTypeError(
        f"{finding}{causes}Read the file with the right decimal=, thousands= and na_values=, or "
        "clean the column and convert it with pd.to_numeric. If they are a few codes, use "
        "astype('category')."
    )


def _units_row(texts: dict[Any, str], values: list[Any]) -> str:
    """The cause, if the first of the ``texts`` is a word and the others are ``values``."""
    (first, text), *others = texts.items()
    is_unit = first not in values and not re.search(r"^\W*\d+\W*$|\d[.,．]\d", text)
    if not is_unit or text in _MISSING_WORDS - {"", "-"} or not text:
        return ""
    if not {*values} >= {level for level, text in others if text not in _MISSING_WORDS}:
        return ""
    return (
        f"Its first value, {first!r}, looks like a units row under the header; if so, read the "
        "file with skiprows=[1]. "
    )


def _odd_minus(levels: Sequence[Any]) -> str:
    for level in levels:
        if match := re.search(rf"([{_MINUS_SIGNS}])\s*[\d.,]", str(level)):
            sign = match[1]
            return (
                f"{level!r} has the Unicode minus {sign!r} (U+{ord(sign):04X}), which pandas does "
                f"not read; use pd.to_numeric on .str.replace({sign!r}, '-'). "
            )
    return ""


def _parses(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def hidden_missing(label: Hashable, levels: Sequence[Any]) -> list[str]:
    """Warnings about text that probably stands for a missing value."""
    texts = {v: v.decode("latin-1") if isinstance(v, bytes) else v for v in levels}
    codes = [
        v for v, text in texts.items() if isinstance(text, str) and _plain(text) in _MISSING_WORDS
    ]
    words = [value for value in codes if not is_blank(value)]
    notes = []
    if len(words) < len(codes):
        notes.append(
            f"Column {label!r} has blank strings, which count as missing values. Replace them "
            "with NaN to confirm that, or with a name if they are a category."
        )
    if words:
        notes.append(
            f"Column {label!r} has the value {listing(words)}, which counts as observed. If it "
            "marks a missing value, replace it with NaN or read the file with na_values=."
        )
    return notes


def summary_rows(label: Hashable, levels: Sequence[Any]) -> list[str]:
    """A warning about a spreadsheet's line of totals."""
    totals = [level for level in levels if _plain(level).rstrip(":") in _TOTAL_WORDS]
    message = (
        f"Column {label!r} has the value {listing(totals)}. If that row sums the others, "
        "drop it, for example with skipfooter=1."
    )
    return [message] if totals else []


def near_duplicates(label: Hashable, levels: Sequence[Any]) -> list[str]:
    """A warning about categories that differ only in case, spaces or how a letter is encoded."""
    spellings = defaultdict(list)
    for level in levels:
        if not is_blank(level):
            folded = unicodedata.normalize("NFKC", _plain(level))
            spellings[folded.replace(" ", "").rstrip(".")].append(level)
    clashes = [names for names in spellings.values() if len(names) > 1]
    if not clashes:
        return []
    unseen = any(_visible(str(level)) != str(level) for level in clashes[0])
    detail = "invisible characters" if unseen else "a like detail"
    shown = ", ".join(map(ascii, clashes[0][:8])) if unseen else listing(clashes[0])
    return [
        f"Column {label!r} has categories that differ only in case or spaces, or in "
        f"{detail} ({shown}), and they are kept apart. If they are the same, merge "
        "them with .str.strip().str.lower() or .replace()."
    ]
