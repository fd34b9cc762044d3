"""Numbers as a reader wants them."""

from __future__ import annotations

import math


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


def round_step(least: float, leads: tuple[float, ...] = (1, 2, 5)) -> float:
    """The shortest round step of at least this length.

    >>> round_step(0.85), round_step(17)
    (1.0, 20.0)
    """
    scale = 10.0 ** math.floor(math.log10(least))
    return scale * min(lead for lead in (*leads, 10) if lead * scale >= least)
