"""Numbers written as text, with either decimal mark and any usual thousands separator."""

from __future__ import annotations

import re
from collections.abc import Iterable

MISSING = {"", ".", "na", "n/a", "nan", "nat", "null", "none", "#n/a", "<na>"}
_INFINITE = {"inf", "infinity", "∞"}
_PLAIN = str.maketrans("−－０１２３４５６７８９．，", "--0123456789.,")


def _pattern(decimal: str) -> re.Pattern[str]:
    mark, group = re.escape(decimal), "[ '’" + {".": ",", ",": "."}[decimal] + "]"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}({group})[0-9]{{3}}(?:\1[0-9]{{3}})*)"
    return re.compile(rf"[+-]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][+-]?[0-9]+)?")


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def _plain(text: str) -> str:
    return text if text.isascii() else text.translate(_PLAIN)


def parse_number(text: str, decimal: str) -> float | None:
    """The number that tidied text stands for, or None.

    >>> parse_number("1.234,5", ","), parse_number("1,5", "."), parse_number("-Inf", ".")
    (1234.5, None, -inf)
    """
    text = _plain(text)
    match = _PATTERNS[decimal].fullmatch(text)
    if match:
        return float((text.replace(match[1], "") if match[1] else text).replace(decimal, "."))
    if text.lstrip("+-").lower() in _INFINITE:
        return float("-inf" if text.startswith("-") else "inf")
    return None


def decimal_evidence(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some text can only be read with.

    >>> decimal_evidence(["1,234", "12"]), decimal_evidence(["1,234", "0,5"])
    (set(), {','})
    """
    plain = list(map(_plain, texts))
    return {
        mark
        for mark, other in ((".", ","), (",", "."))
        if any(not _PATTERNS[other].fullmatch(text) for text in filter(_PATTERNS[mark].fullmatch, plain))
    }
