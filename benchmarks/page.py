"""docs/performance.md, from stored results."""

from __future__ import annotations

import os
import platform
import time
from importlib import metadata
from pathlib import Path
from string import Template
from typing import Any

from . import peer
from .results import Figure, duration, shown, table

_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "pytensor", "pymc", "nutpie")
#: Smaller stages of a profile are added to "other".
_LEAST_SHARE = 0.02


def setting() -> dict[str, str]:
    """Where and when a row is measured."""
    processor, described = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if described.is_file() and "model name" in (text := described.read_text()):
        processor = text.split("model name")[1].splitlines()[0].strip("\t :")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    peers = {"R": peer.version("base")} | {name: peer.version(name) for name in ("rstan", "msm", "surveillance")}
    libraries = [f"{name} {metadata.version(name)}" for name in ("bayeshiv", *_LIBRARIES)]
    return {
        "Date": time.strftime("%Y-%m-%d"),
        "Machine": f"{processor}, {memory:.0f} GiB, {platform.system()} {platform.machine()}",
        "Cores used": f"{cores} of {os.cpu_count()}",
        "Python": ", ".join([platform.python_version(), *libraries]),
        "Peers": ", ".join(f"{name} {found or 'absent'}" for name, found in peers.items()),
    }


def cells(figure: Figure) -> list[str]:
    """The work, both sides, the result, its target and the verdict."""
    judged = ["", "", ""]
    if figure.value is not None:
        target = f"{figure.relation} {figure.target:g}"
        judged = [f"{shown(figure.value)} {figure.unit}", target, "**missed**" if figure.missed else "met"]
    if figure.agrees is False:
        judged[2] = "**check failed**"
    return [figure.work, figure.ours, figure.theirs, *judged]


def _profile(figure: Figure) -> str:
    total = sum(figure.profile.values())
    large = {stage: part for stage, part in figure.profile.items() if part >= _LEAST_SHARE * total and stage != "other"}
    ordered = [*sorted(large.items(), key=lambda item: -item[1]), ("other", max(total - sum(large.values()), 0))]
    rows = [[stage, duration(part), f"{part / total:.0%}"] for stage, part in ordered]
    return table(["Stage", "Time", "Share"], rows)


def _shortfall(figure: Figure) -> str:
    _, _, _, result, target, _ = cells(figure)
    parts = [f"### {figure.work}", f"Reached {result}, against a target of {target}. {figure.detail}".strip()]
    return "\n\n".join([*parts, _profile(figure)] if figure.profile else parts)


def _settings(results: dict[str, Any]) -> str:
    """Rows that were measured apart may differ in any of these, and are then named."""
    rows = []
    for key in next(iter(results.values()))["setting"]:
        groups: dict[str, list[str]] = {}
        for name, result in results.items():
            groups.setdefault(result["setting"][key], []).append(f"`{name}`")
        rows += [[key, text + f" ({', '.join(names)})" * (len(groups) > 1)] for text, names in groups.items()]
    loads = [result["load"] for result in results.values()]
    return table(["", ""], [*rows, ["Load average", f"{min(loads):.1f} to {max(loads):.1f}"]])


def render(results: dict[str, Any]) -> str:
    listed = [(name, Figure(**item)) for name, result in results.items() for item in result["figures"]]
    figures = [figure for _, figure in listed]
    judged = [figure for figure in figures if figure.value is not None]
    return Template(Path(__file__).with_name("page.md").read_text(encoding="utf-8")).substitute(
        met=sum(not figure.missed and figure.agrees is not False for figure in judged),
        judged=len(judged),
        results=table(
            ["Work", "bayeshiv", "Beside", "Result", "Target", "Verdict", "Row"],
            [[*cells(figure), f"`{name}`"] for name, figure in listed],
        ),
        shortfalls="\n\n".join(_shortfall(figure) for figure in figures if figure.missed) or "None.",
        checks=table(
            ["Work", "Check", "Verdict"],
            [[item.work, item.check, "passed" if item.agrees else "**failed**"] for item in figures if item.check],
        ),
        details="\n".join(f"- **{item.work}.** {item.detail}" for item in figures if item.detail and not item.missed),
        settings=_settings(results),
    )
