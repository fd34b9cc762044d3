"""Columns of labels: groups, states, subjects and the levels of a covariate."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from bayeshiv.errors import listing

from .cells import Cells, is_missing, label_order, label_text, looks_garbled
from .problems import Problems
from .source import Source, folded

#: With more levels than this a column names subjects, whose names may well be one letter apart.
_MOST_GROUPS = 50
_LEADING_ZEROS = re.compile(r"(?<![\d.,])0+(?=\d)")


def read_labels(
    column: str, cells: Cells, source: Source, problems: Problems, expected: Iterable[str]
) -> pd.Categorical:
    kind = cells.series.dtype
    if isinstance(kind, np.dtype) and kind.kind in "iu" and not cells.value_labels:
        distinct, places = np.unique(cells.series.to_numpy(), return_inverse=True)
        if np.abs(distinct.astype(float)).max(initial=0) < 2**53:  # whole numbers have one spelling, and sort as such
            return _categorical(places, list(map(str, distinct.tolist())))
    texts, order = _texts(cells, source.name is not None, {folded(label) for label in expected})
    seen: dict[str, int] = {}
    for text, count in zip(texts, cells.counts, strict=True):
        if text is not None:
            seen[text] = seen.get(text, 0) + count
    keys = {text: text.casefold() for text in seen}
    spelling: dict[str, str] = {}
    for text in sorted(sorted(seen), key=seen.__getitem__, reverse=True):
        spelling.setdefault(keys[text], text)
    if merged := [f"{text!r} as {spelling[key]!r}" for text, key in keys.items() if spelling[key] != text]:
        sentence = f"Column {column!r} has labels that differ only in letter case: read {listing(merged, 4)}."
        problems.note(sentence, "labels_merged")
    levels = sorted(spelling.values(), key=label_order)
    if source.assumed_encoding and (odd := [*filter(looks_garbled, levels)]):
        problems.note(
            f"The file is not UTF-8, so it was read as Windows-1252, and labels in column {column!r} look garbled: "
            f"{listing(map(repr, odd), 3)}. If they are, save the file as UTF-8."
        )
    if order:
        levels = list(dict.fromkeys(filter(None, (spelling.get(folded(level)) for level in order))))
    place = {keys[level]: code for code, level in enumerate(levels)}
    codes = cells.spread((place[keys[text]] if text else -1 for text in texts), -1, int)
    labels = _categorical(codes, levels)
    if pairs := list(lookalikes(labels)):
        usual = listing(map(repr, dict.fromkeys(like for _, like in pairs)), 5)
        rare = labels.isin([level for level, _ in pairs])
        problems.doubt(rare, [column], f"read as different from {usual}", "If they are the same, spell them alike.")
    return labels


def _categorical(codes: np.ndarray, levels: list[str]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, dtype=pd.CategoricalDtype(pd.Index(levels, dtype=str)), validate=False)


def _texts(cells: Cells, from_file: bool, expected: set[str]) -> tuple[list[str | None], list[str]]:
    """The label of each distinct value, and the order of the levels if the column has one."""
    # In a file NA marks an empty cell; in a DataFrame it may be a region. "None" is a common level anywhere.
    texts = [
        None if value == "" or (from_file and is_missing(value) and value.lower() != "none") else label_text(value)
        for value in cells.values
    ]
    if isinstance(cells.series.dtype, pd.CategoricalDtype):
        return texts, [label_text(level) for level in cells.series.cat.categories]
    if not cells.value_labels:
        return texts, []
    named = [
        text and (label_text(cells.value_labels.get(value, text)) or text)
        for value, text in zip(cells.values, texts, strict=True)
    ]
    as_codes, as_names = (sum(folded(text) in expected for text in own) for own in (texts, named))
    chosen = texts if as_codes > as_names else named
    by_code = sorted(range(len(texts)), key=lambda place: label_order(texts[place] or ""))
    return chosen, [text for place in by_code if (text := chosen[place])]


def lookalikes(labels: pd.Categorical) -> Iterator[tuple[str, str]]:
    """Each level that may be a misspelling, with the commoner level that it is like."""
    if len(labels.categories) < 2:
        return
    counts = np.bincount(labels.codes[labels.codes >= 0], minlength=len(labels.categories))
    sizes = dict(zip(labels.categories.tolist(), counts.tolist(), strict=True))
    common: dict[str, str] = {}
    for level in sorted(sizes, key=lambda level: -sizes[level]):
        like: str | None = common.setdefault(_bare(level), level)
        if like == level:
            is_rare = sizes[level] <= 3 and len(sizes) <= _MOST_GROUPS
            others = (other for other in sizes if sizes[other] >= 4 * sizes[level]) if is_rare else ()
            like = next((other for other in others if _one_slip_apart(_bare(level), _bare(other))), None)
        if like is not None:
            yield level, like


def _bare(label: str) -> str:
    """A label without stray marks, leading zeros, or a choice of what parts its words.

    >>> [_bare(label) for label in ("Masaka.", "P007", "North-East", "1.05", "HIV-")]
    ['masaka', 'p7', 'north east', '1.05', 'hiv-']
    """
    plain = label.casefold() if label.isascii() else unicodedata.normalize("NFKC", label).casefold()
    if plain.isalnum():
        return _LEADING_ZEROS.sub("", plain)
    plain = re.sub(r"[\s.,;:*_'\"]+$|^[\s*_'\"]+", "", _LEADING_ZEROS.sub("", plain))
    return re.sub(r"(?<=[^\W\d])[\s_-]+(?=[^\W\d])", " ", plain)


def _one_slip_apart(one: str, two: str) -> bool:
    """Whether a letter of a word was added, dropped, changed or swapped with the next.

    >>> _one_slip_apart("masaak", "masaka"), _one_slip_apart("male", "female"), _one_slip_apart("arm a", "arm b")
    (True, False, False)
    """
    if one.replace(" ", "") == two.replace(" ", "") and not re.search(r"\d \d", one + two):
        return True
    words = [pair for pair in zip(one.split(), two.split(), strict=False) if pair[0] != pair[1]]
    if len(words) != 1 or one.count(" ") != two.count(" "):
        return False
    first, second = words[0]
    if len(second) < 4 or not (first + second).isalpha():
        return False
    while first and second and first[0] == second[0]:
        first, second = first[1:], second[1:]
    while first and second and first[-1] == second[-1]:
        first, second = first[:-1], second[:-1]
    return max(len(first), len(second)) == 1 or (len(first) == 2 and first == second[::-1])
