"""Write docs/outputs.md, the names and options of each model's curves, tables and plots."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

import bayeshiv as bh
from tests.examples import MODELS, small_model

PAGE = Path(__file__).resolve().parents[1] / "docs" / "outputs.md"
INTRODUCTION = """# Curves, tables and plots

These are the names that `fit.curve`, `fit.table` and `fit.plot` take. Every curve also takes `at` and `prob`.
Every curve can be plotted under its own name, with the same options and with `level`.
A wrong name or option gives an error that lists the right ones.

Some arguments and fits add to these lists:

| With | There is also |
|---|---|
| `by` | `plot("forest", quantity=, apart=, prob=)` |
| `group_effects` | `table("groups", prob=)` and `plot("groups", prob=)` |
| `at_risk`, in a `BackCalculation` | `curve("incidence")` |
| a posterior or an MLE | `plot("predictive", check=, level=, draws=, seed=)` |
| a posterior | `plot("sensitivity")` |

The states and times in the titles below are examples.
Each model's page says more, and has the few curves that need an option or `npmle()`.
"""


def _options(function: Callable, *arguments: object) -> list[str]:
    """Those in its signature, and those that it offers when it is given a wrong one."""
    own = list(inspect.signature(function, follow_wrapped=False).parameters.values())[len(arguments) :]
    names = [item.name for item in own if item.kind is not item.VAR_KEYWORD]
    if len(names) < len(own):
        required = {item.name: "P00" for item in own if item.name == "subject"}
        try:
            function(*arguments, **required, **{"?": None})
        except (bh.DataError, TypeError) as error:
            names += re.findall(r"\w+", str(error).partition("Choose from:")[2])
    return list(dict.fromkeys(names))


def _summary(function: Callable) -> str:
    first = re.split(r"(?<=\.)\s", inspect.getdoc(getattr(function, "func", function)) or "")[0]
    return " ".join(first.split()).rstrip(".")


def _row(call: str, name: str, text: str, options: list[str]) -> str:
    return f'| `{call}("{name}")` | {text.replace("|", "∣")} | {", ".join(f"`{item}`" for item in options)} |'


def page() -> str:
    lines = [INTRODUCTION]
    for name in MODELS:
        with bh.notes.quietly():
            fit = small_model(name).mle()
        curve, presentation = fit.study.first.curve, fit.model.presentation
        lines += [f"## {name}\n", "| Call | Gives | Options |", "|---|---|---|"]
        lines += [_row("curve", key, curve(key).axes.title, _options(curve, key)) for key in fit.study.curves]
        lines += [_row("table", key, _summary(own), _options(own, fit)) for key, own in presentation.tables.items()]
        for key, own in presentation.plots.items():
            lines.append(_row("plot", key, _summary(own), _options(own, fit, Figure().subplots())))
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
