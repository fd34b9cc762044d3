"""Numbers as a reader wants them."""

from __future__ import annotations

import math
from collections.abc import Mapping


def rounded(value: float, digits: int = 3) -> str:
    """A number to a few significant digits, with no exponent in the everyday range.

    >>> [rounded(x) for x in (2.0393, 1644.5, 0.99952, -0.00001234, float("inf"))]
    ['2.04', '1,640', '0.9995', '−1.23e-05', '∞']
    """
    if math.isnan(value):
        return "–"
    size = abs(value)
    if math.isinf(value) or value == 0:
        text = "∞" if value else "0"
    elif 0.999 < size < 1:  # rounding to 1 would claim certainty
        text = f"{size:.4f}" if size < 0.99995 else ">0.9999"
    elif 1e-4 <= size < 1e9:
        shown = float(f"{size:.{digits}g}")
        text = f"{shown:,.{max(digits - 1 - math.floor(math.log10(shown)), 0)}f}"
    else:
        text = f"{size:.{digits}g}"
    return f"−{text}" if value < 0 else text


def interval_text(estimate: float, lower: float, upper: float) -> str:
    return f"{rounded(estimate)} ({rounded(lower)} to {rounded(upper)})"


def bound_text(row: Mapping[str, float]) -> str:
    """What is left to say of a frequentist row whose interval has an open end; empty for any other.

    >>> [bound_text({"se": math.inf, "lower": low, "upper": high}) for low, high in [(4.63, math.inf), (0, 0.9)]]
    ['at least 4.63', 'at most 0.900']
    """
    lower, upper, loose = row["lower"], row["upper"], row.get("se") == math.inf
    below, above = lower == -math.inf or (loose and lower == 0), upper == math.inf or (loose and upper == 1)
    if below == above or math.isnan(lower) or math.isnan(upper):
        return "unknown" * bool(below and above)
    return f"at least {rounded(lower)}" if above else f"at most {rounded(upper)}"


def row_text(row: Mapping[str, float], kind: str) -> str:
    """One row of the summary of a fit of this kind."""
    bound = "" if kind == "posterior" else bound_text(row)
    return bound or interval_text(row["estimate"], row["lower"], row["upper"])


def round_step(least: float, leads: tuple[float, ...] = (1, 2, 5)) -> float:
    """The shortest round step of at least this length.

    >>> round_step(0.85), round_step(17)
    (1.0, 20.0)
    """
    scale = 10.0 ** math.floor(math.log10(least))
    return scale * min(lead for lead in (*leads, 10) if lead * scale >= least)
