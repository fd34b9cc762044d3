"""One stratum's likelihood, on the compiled kernel."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.sparse import csgraph

from bayeshiv.core.likelihood import ROW_EFFECT, Likelihood
from bayeshiv.core.outputs import Check, Curve, Quantity
from bayeshiv.core.parameters import Arrays, Given, Values
from bayeshiv.errors import DataError
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import POSITIVE
from bayeshiv.numerics.rows import spread

from .data import Panel
from .network import Edges, assemble, find_edges
from .numerics import kernel
from .observed import predictive_checks
from .outputs import Outputs
from .scheme import Scheme
from .simulate import Design


class PanelLikelihood(Likelihood):
    """A row is a subject. With no `panel` the likelihood is flat, and the posterior is the prior."""

    outputs_class: ClassVar[type[Outputs]] = Outputs
    sampler: Mapping[str, Any] = {"tune": 250, "target_accept": 0.8, "adaptation": "low_rank"}

    def __init__(self, scheme: Scheme, panel: Panel | None, by_row: bool = False) -> None:
        self.scheme, self.panel, self.parameters = scheme, panel, scheme.parameters
        self.arrays = {"weight": np.empty(0)}
        self._by_row, longest = by_row, None
        if panel is not None:
            points = panel.cut(scheme.terms.breakpoints)
            edges, segments = find_edges(points, scheme)
            network = assemble(points, scheme, self._edges(edges), segments, by_row)
            self.arrays = {"index": network.index, "numbers": network.numbers, "weight": panel.weight[panel.first]}
            self._uses, self._pattern_rows = network.uses, network.pattern_rows
            self.members = panel.row[panel.first], np.arange(network.uses.shape[0]), self.arrays["weight"]
            # Misread states can swap roles, which gives rival maxima; otherwise a second start is a safeguard.
            self.starts = 5 if scheme.recording.misreads else 2
            longest = float(panel.elapsed.max() if scheme.homogeneous else panel.time.max() - scheme.since)
        self.outputs = self.outputs_class(scheme, longest)

    def _edges(self, edges: Edges) -> Edges:
        """A hook for a model whose transition probabilities are sums of the kernel's."""
        return edges

    def with_row_effect(self) -> Self:
        return type(self)(self.scheme, self.panel, by_row=True)

    def _free(self, xp: Namespace, values: Values) -> Array:
        """The kernel's vector."""
        parts = [values[parameter.name] for parameter in self.parameters]
        if ROW_EFFECT in values:
            assert self._by_row, "rows that were merged cannot have effects of their own"
            moves = len(self.scheme.shifted)
            rows, acts = self._pattern_rows.repeat(moves), np.tile(self.scheme.shifted, len(self._pattern_rows))
            parts.append(values[ROW_EFFECT][..., rows] * acts)
        return xp.concatenate(parts, axis=-1).astype("float64")

    def _evaluate(self, free: np.ndarray, gradient: bool) -> tuple[float, np.ndarray, np.ndarray]:
        return kernel.evaluate(free, self.arrays["index"], self.arrays["numbers"], gradient)

    def _each_draw(self, values: Values) -> tuple[np.ndarray, tuple[int, ...]]:
        free = self._free(NUMPY, values)
        return np.array(free.reshape(-1, free.shape[-1]), order="C"), free.shape[:-1]

    def total(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        if self.panel is None:
            return 0 * xp.sum(values[self.parameters[0].name] > 0, axis=-1).astype("float64")
        if xp.symbolic:
            from bayeshiv.numerics.kernel_op import KernelOp

            free = self._free(xp, values)
            return KernelOp(kernel.total_and_gradient, 1)(free, arrays["index"], arrays["numbers"])[0][0]
        draws, batch = self._each_draw(values)
        return np.reshape([self._evaluate(free, False)[0] for free in draws], batch)

    def row_terms(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        if xp.symbolic:
            from .numerics.symbolic import subject_terms

            return subject_terms(self._free(xp, values), arrays["index"], arrays["numbers"], self._uses)
        draws, batch = self._each_draw(values)
        if self.panel is None:
            return np.zeros((*batch, 0))
        return np.reshape([self._uses @ self._evaluate(free, False)[2] for free in draws], (*batch, -1))

    def value_and_gradient(self, values: Values) -> tuple[float, Values] | None:
        if self.panel is None:
            return None
        total, slopes, _ = self._evaluate(self.scheme.free(values), True)
        return total, self.scheme.split(slopes)

    @cached_property
    def _start(self) -> np.ndarray:
        scheme, found = self.scheme, []
        crude = None if self.panel is None else crude_rates(self.panel, scheme)
        for parameter, block in zip(self.parameters, scheme.blocks.values(), strict=True):
            for slot in block:
                if crude is None:
                    found.append(float(parameter.domain.unlink(scheme.linked_published(slot)[0])))
                elif slot.name == "misclassification":
                    found.append(scheme.usual_misread(slot))
                elif slot.name.endswith("rate"):
                    found.append(self._crude(crude, len(found)))
                else:
                    found.append(float(slot.name == "shape"))
        return np.array(found)

    def _crude(self, rates: np.ndarray, place: int) -> float:
        return float(rates[self.scheme.slots[: len(rates)] == place].mean())

    def start(self) -> Values:
        return self.scheme.split(self._start.copy())

    def sampled_start(self) -> Values:
        return self.start()

    @cached_property
    def _quantities(self) -> list[Quantity]:
        return self.outputs.quantities()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_quantities"}

    def quantities(self) -> list[Quantity]:
        return list(self._quantities)

    def curve(self, name: str, **options: Any) -> Curve:
        return self.outputs.curve(name, options)

    def checks(self) -> list[Check]:
        return [] if self.panel is None else predictive_checks(self.panel, self.design)

    def effects(self) -> dict[str, list[tuple[str, int]]]:
        """Each covariate over all transitions, and then on each one if it acts on several."""
        scheme, overall, each = self.scheme, {}, {}  # type: ignore[var-annotated]
        for (move, term), slot in zip(scheme.terms.effects, scheme.names[scheme.ratios], strict=True):
            if slot and scheme.leader[slot] in scheme.blocks.get("hazard_ratio", ()):
                element = ("log_hazard_ratio", scheme.blocks["hazard_ratio"].index(scheme.leader[slot]))
                column = scheme.terms.column(term)
                overall.setdefault(column, {})[element] = None
                each.setdefault((column, scheme.graph.labels[move]), {})[element] = None
        parts = {f"{column} on {move}": own for (column, move), own in each.items() if own != overall[column]}
        return {name: list(elements) for name, elements in (overall | parts).items()}

    def read(self, given: Given) -> Values:
        scheme, values = self.scheme, super().read(given)
        full = scheme.full(values)
        scheme.check_misreads(full)
        full[scheme.ratios] = np.exp(full[scheme.ratios])
        for slot, value in zip(scheme.names, full, strict=True):
            if slot and slot.label and scheme.leader[slot] != slot and scheme.leader[slot] not in scheme.held:
                own = given.get(str(slot), POSITIVE, edge=True)[0]
                if not np.isnan(own) and not np.isclose(own, value, rtol=1e-6, atol=0):
                    raise DataError(f"{slot} must equal {scheme.leader[slot]}. Give only that one.")
        return values

    @cached_property
    def design(self) -> Design:
        return Design(self.scheme, self.panel)

    def outcomes(self) -> np.ndarray:
        """What each subject's last row recorded, as a place among the states and then the sets."""
        return np.empty(0) if self.panel is None else self.panel.code[self.panel.last].astype(float)

    def draw_outcomes(self, values: Values, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        cohort = self.design.cohort(values, rng)
        subject, copy = spread(self.arrays["weight"].astype(np.int64))
        return cohort.code[cohort.last][copy < counts[subject]]


def crude_rates(panel: Panel, scheme: Scheme) -> np.ndarray:
    """Moves over time at risk, as if each change took the shortest path and its steps took equal times."""
    graph, support = scheme.graph, panel.support(scheme.recording)[0]
    named = np.minimum(panel.code, graph.size - 1)
    state = np.where((named == panel.code) & support[np.arange(len(panel)), named], named, support.argmax(axis=1))
    later = np.flatnonzero(~panel.first)
    pair, weight = state[later - 1] * graph.size + state[later], panel.weight[later]
    counts = np.bincount(pair, weight, graph.size**2)
    times = np.bincount(pair, weight * (panel.time[later] - panel.time[later - 1]), graph.size**2)
    previous = csgraph.shortest_path(graph.direct, unweighted=True, return_predecessors=True)[1]
    moves, at_risk = np.zeros(graph.direct.shape), np.zeros(graph.size)
    for cell in np.flatnonzero(counts):
        first, last = divmod(cell, graph.size)
        path = [last]
        while previous[first, path[-1]] >= 0:
            path.append(previous[first, path[-1]])
        moves[path[1:], path[:-1]] += counts[cell]
        at_risk[path] += times[cell] / len(path)
    return (moves[graph.source, graph.target] + 0.5) / (at_risk[graph.source] + times.sum() / counts.sum())
