"""docs/performance.md and benchmarks/details.md, from stored results."""

from __future__ import annotations

import os
import platform
import time
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from string import Template
from typing import Any

from . import peer
from .baseline import COMMIT
from .results import Figure, duration, shown, table

_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "pytensor", "pymc", "nutpie")
_PEERS = ("rstan", "msm", "survival", "surveillance")
_HEADER = ["Work", "bayeshiv", "Beside", "Result", "Target", "Verdict"]


def setting() -> dict[str, str]:
    """Where and when a row is measured."""
    processor, described = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if described.is_file() and "model name" in (text := described.read_text()):
        processor = text.split("model name")[1].splitlines()[0].strip("\t :")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    versions = {"Python": platform.python_version()} | {name: metadata.version(name) for name in _LIBRARIES}
    versions |= {"R": peer.version("base")} | {name: peer.version(name) for name in _PEERS}
    return {
        "date": time.strftime("%Y-%m-%d"),
        "machine": f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()} {platform.machine()}",
        "versions": ", ".join(f"{name} {found or 'absent'}" for name, found in versions.items()),
        "load": f"{os.getloadavg()[1]:.1f}",
    }


def cells(figure: Figure) -> list[str]:
    """The work, both sides, the result, its target and the verdict."""
    verdict = "**check failed**" if figure.agrees is False else "**missed**" if figure.missed else "met"
    judged = [f"{shown(figure.value)} {figure.unit}", f"{figure.relation} {figure.target:g}", verdict]
    return [figure.title, figure.ours, figure.theirs, *judged]


def _stages(figure: Figure, least: float) -> str:
    """Those with at least this share of our time."""
    total, ordered = sum(figure.profile.values()), sorted(figure.profile.items(), key=lambda item: -item[1])
    parts = [f"{stage} {duration(part)} ({part / total:.0%})" for stage, part in ordered if part >= least * total]
    return f"Our time: {'; '.join(parts)}." * bool(parts)


def _lines(name: str, figures: list[Figure]) -> list[list[str]]:
    """One for each kind of work, with its worst model."""
    lines = []
    for work in dict.fromkeys(figure.work for figure in figures):
        own = [figure for figure in figures if figure.work == work]
        line = cells(max(own, key=lambda figure: (figure.agrees is False, figure.shortfall)))
        if len(own) > 1:
            missed = sum(figure.missed for figure in own)
            line[-1] += f" in {missed} of {len(own)}" if missed else f" in all {len(own)}" * (line[-1] == "met")
        lines.append([*line, f"`{name}`"])
    return lines


def _miss(figure: Figure) -> str:
    gap = f"misses by a factor of {shown(figure.shortfall)}"
    return " ".join(filter(None, [f"- **{figure.title}** {gap}.", _stages(figure, 0.1), figure.remark]))


def _figures(result: Mapping[str, Any]) -> list[Figure]:
    return [Figure(**item) for item in result["figures"]]


def summary(titles: Mapping[str, str], results: Mapping[str, Any]) -> str:
    lines = []
    for name, title in titles.items():
        waiting = [[title, "", "", "", "", "not measured", f"`{name}`"]]
        lines += _lines(name, _figures(results[name])) if name in results else waiting
    figures = [figure for name in titles if name in results for figure in _figures(results[name])]
    return Template(Path(__file__).with_name("page.md").read_text(encoding="utf-8")).substitute(
        met=sum(line[5].startswith("met") for line in lines),
        judged=sum(line[5] != "not measured" for line in lines),
        results=table([*_HEADER, "Row"], lines),
        shortfalls="\n".join(_miss(figure) for figure in figures if figure.missed) or "Nowhere.",
        machine="; ".join(dict.fromkeys(result["setting"]["machine"] for result in results.values())),
        baseline=COMMIT,
    )


def details(titles: Mapping[str, str], results: Mapping[str, Any]) -> str:
    parts = ["# Benchmarks in detail", "`python -m benchmarks` writes this file. The [method](../docs/performance.md)."]
    for name in filter(results.__contains__, titles):
        figures, where = _figures(results[name]), results[name]["setting"]
        parts += [f"## {titles[name]} (`{name}`)", table(_HEADER, list(map(cells, figures)))]
        for figure in figures:
            if text := " ".join(filter(None, [figure.detail, figure.remark, figure.checked, _stages(figure, 0.02)])):
                parts.append(f"**{figure.title}.** {text}")
        parts.append(
            f"Measured on {where['date']} in {duration(results[name]['seconds'])}, at a load of {where['load']}: "
            f"{where['machine']}; {where['versions']}."
        )
    return "\n\n".join(parts) + "\n"
