"""The error for bad input, and helpers that word it."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence


class DataError(ValueError):
    """Bad data or a bad argument. The message names the cause and the remedy."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a sentence, and count those past the first few.

    >>> listing(range(5), most=3)
    '0, 1, 2 and 2 more'
    """
    words = [str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most:,} more"
    return words[0] if len(words) == 1 else " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def plural(count: float, noun: str) -> str:
    """A count with its noun.

    >>> plural(1, "row"), plural(1200, "row")
    ('1 row', '1,200 rows')
    """
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def unknown(what: str, given: object, valid: Iterable[object]) -> str:
    """Say that a name is unknown, suggest the nearest and list the valid ones.

    >>> unknown("family", "weibul", ["gamma", "weibull"])
    "Unknown family 'weibul'. Did you mean 'weibull'? Choose from: gamma, weibull."
    """
    names = [str(name) for name in valid]
    folded = {name.casefold(): name for name in names}
    near = difflib.get_close_matches(str(given).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    choices = ", ".join(names[:40]) + (", …" if len(names) > 40 else "")
    return f"Unknown {what} {given!r}.{hint} " + (f"Choose from: {choices}." if names else "There are none.")


def one_of(what: str, given: object, valid: Sequence[str]) -> str:
    """Return `given` if it is one of the valid names, and raise otherwise."""
    if not isinstance(given, str) or given not in valid:
        raise DataError(unknown(what, given, valid))
    return given
