"""One stratum's likelihood, on the compiled kernel."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayeshiv.core.likelihood import ROW_EFFECT, Likelihood
from bayeshiv.core.outputs import Check, Curve, Quantity
from bayeshiv.core.parameters import Arrays, Given, Values
from bayeshiv.errors import DataError, unknown
from bayeshiv.files.cells import label_text
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import REAL
from bayeshiv.numerics.rows import spread

from .history import Histories, future
from .misreading import ODDS_RATIO, MisreadingEffects
from .network import Edges, Network, assemble, find_edges
from .numerics import kernel
from .numerics.sections import WEIGHTS
from .observed import predictive_checks
from .outputs import Outputs
from .panel import Panel
from .scheme import Scheme
from .simulate import Design


class PanelLikelihood(Likelihood):
    """A row is a subject. With no `panel` the likelihood is flat, and the posterior is the prior."""

    outputs_class: ClassVar[type[Outputs]] = Outputs
    sampler: Mapping[str, Any] = {"tune": 250, "target_accept": 0.8, "adaptation": "low_rank"}

    def __init__(self, scheme: Scheme, panel: Panel | None, effect_rows: np.ndarray | None = None) -> None:
        """`effect_rows` says, for each row of the user's table, which row's effect it has."""
        self.scheme, self.panel, self.parameters = scheme, panel, scheme.parameters
        self.arrays = {"weight": np.empty(0)}
        self._effect_rows, longest = effect_rows, None
        if panel is not None:
            network = self._network(panel)
            self.arrays = {"index": network.index, "numbers": network.numbers, "weight": panel.weight[panel.first]}
            self._terms, self._pattern_rows, self.trellis = (
                (network.owners, network.places),
                network.pattern_rows,
                network.trellis,
            )
            self.members = panel.row[panel.first], np.arange(len(self.arrays["weight"])), self.arrays["weight"]
            # Hidden states can swap roles, which gives rival maxima; otherwise a second start is a safeguard.
            self.starts = 5 if scheme.recording.misreads or scheme.marker or scheme.phases else 2
            self.is_bounded = not (scheme.weibull or scheme.marker)
            longest = float(panel.elapsed.max() if scheme.homogeneous else panel.time.max() - scheme.since)
        self.outputs = self.outputs_class(scheme, longest)

    def _network(self, panel: Panel) -> Network:
        points = panel.cut(self.scheme.terms.breakpoints)
        edges, segments = find_edges(points, self.scheme)
        return assemble(points, self.scheme, self._edges(edges), segments, self._effect_rows)

    @cached_property
    def _uses(self) -> sparse.csr_array:
        """How often each subject's log-likelihood holds each of the kernel's logs."""
        shape = len(self.arrays["weight"]), len(self.arrays["numbers"]) - self.arrays["index"][WEIGHTS]
        return sparse.csr_array((np.ones(len(self._terms[0])), self._terms), shape)

    def _edges(self, edges: Edges) -> Edges:
        """A hook for a model whose transition probabilities are sums of the kernel's. It needs a Weibull clock."""
        return edges

    def with_row_effect(self) -> Self:
        return self.with_group_effect(np.arange(0 if self.panel is None else self.panel.row.max() + 1))

    def with_group_effect(self, first_rows: np.ndarray) -> Self:
        """The rows of a group then share their transition chances."""
        return type(self)(self.scheme, self.panel, first_rows)

    def _free(self, xp: Namespace, values: Values) -> Array:
        """The kernel's vector."""
        parts = [values[parameter.name] for parameter in self.parameters]
        if self.scheme.layout.derives:
            parts += self.scheme.derived(xp, xp.concatenate(parts, axis=-1)).values()
        if ROW_EFFECT in values:
            parts.append(self._offsets(values))
        return xp.concatenate(parts, axis=-1).astype("float64")

    @cached_property
    def _shifts(self) -> tuple[np.ndarray, np.ndarray]:
        """For each pattern and transition: the row whose effect it takes, and whether that acts on it."""
        assert self._effect_rows is not None, "rows that were merged cannot have effects of their own"
        shifted = self.scheme.shifted[self.scheme.phases.arcs[0]]
        return self._pattern_rows.repeat(len(shifted)), np.tile(shifted, len(self._pattern_rows))

    def _offsets(self, values: Values) -> Array:
        return values[ROW_EFFECT][..., self._shifts[0]] * self._shifts[1]

    def _evaluate(self, free: np.ndarray, gradient: bool) -> tuple[float, np.ndarray, np.ndarray]:
        return kernel.evaluate(free, self.arrays["index"], self.arrays["numbers"], gradient)

    def _each_draw(self, values: Values) -> tuple[np.ndarray, tuple[int, ...]]:
        free = self._free(NUMPY, values)
        return np.array(free.reshape(-1, free.shape[-1]), order="C"), free.shape[:-1]

    def total(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        if self.panel is None:
            return 0 * xp.sum(values[self.parameters[0].name] > 0, axis=-1).astype("float64")
        if xp.symbolic:
            from .numerics.symbolic import summed_terms

            return summed_terms(self._free(xp, values), arrays["index"], arrays["numbers"])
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

    def joined_gradient(self, joined: np.ndarray) -> tuple[float, np.ndarray] | None:
        if self.panel is None:
            return None
        free, tangent = self.scheme.tangent(joined)
        total, slopes, _ = self._evaluate(free, True)
        return total, tangent.dot(slopes)

    def value_and_gradient(self, values: Values, weights: np.ndarray | None = None) -> tuple[float, Values] | None:
        if self.panel is None:
            return None
        free, tangent = self.scheme.tangent(self.scheme.free(values))
        total, slopes, by_effect = self._weighted(free, values, self.arrays["weight"] if weights is None else weights)
        return total, self.scheme.split(tangent @ slopes) | by_effect

    def _weighted(self, free: np.ndarray, values: Values, weights: np.ndarray) -> tuple[float, np.ndarray, Values]:
        """The total over these weights of subjects, and its gradients in `free` and in any `ROW_EFFECT`."""
        index, numbers, total = self.arrays["index"], self.arrays["numbers"].copy(), 0.0
        slopes: list[np.ndarray] = []
        factors = np.atleast_2d(weights) @ self._uses
        offsets = self._offsets(values) if ROW_EFFECT in values else np.zeros(0)
        for own, shifts in zip(factors, np.broadcast_to(offsets, (len(factors), offsets.shape[-1])), strict=True):
            numbers[index[WEIGHTS] :] = own
            part, slope, _ = kernel.evaluate(np.concatenate([free, shifts]), index, numbers, True)
            total += part
            slopes.append(slope)
        by_free, by_offset = np.split(np.array(slopes), [len(free)], axis=1)
        if ROW_EFFECT not in values:
            return total, by_free.sum(axis=0), {}
        (rows, acts), shape = self._shifts, values[ROW_EFFECT].shape
        by_effect = np.reshape([np.bincount(rows, own * acts, shape[-1]) for own in by_offset], shape)
        return total, by_free.sum(axis=0), {ROW_EFFECT: by_effect}

    def histories(self) -> Histories:
        assert self.panel is not None
        return Histories(self.scheme, self.trellis, lambda values: self._evaluate(self._free(NUMPY, values), False)[2])

    def alone(self, subject: object) -> Self:
        """The likelihood of one subject, by the user's name for them."""
        if self.panel is None:
            raise DataError("This model has no data, so it has no subjects. Give a state as `start`.")
        name = label_text(subject)
        if not len(rows := np.flatnonzero(self.panel.name == name)):
            raise DataError(unknown("subject", subject, self.panel.name[self.panel.first]))
        return type(self)(self.scheme, self.panel.take(rows), self._effect_rows)

    @cached_property
    def _start(self) -> np.ndarray:
        scheme, found = self.scheme, []
        crude = None if self.panel is None else crude_rates(self.panel, scheme)
        for parameter, slots in zip(self.parameters, scheme.blocks.values(), strict=True):
            for slot in slots:
                if crude is None:
                    found.append(float(parameter.domain.unlink(scheme.linked_published(slot)[0])))
                elif slot in scheme.declared:
                    block, place = scheme.declared[slot]
                    found.append(block.start[place])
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

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_quantities"}

    def quantities(self) -> list[Quantity]:
        return list(self._quantities)

    def curve(self, name: str, **options: Any) -> Curve:
        if (subject := options.pop("subject", None)) is None:
            return self.outputs.curve(name, options)
        alone = self.alone(subject)
        assert alone.panel is not None
        return future(self.outputs, alone.panel, alone.histories(), name, options)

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
        for slot, (_, place) in scheme.declared.items():
            if slot.name == ODDS_RATIO and slot in scheme.blocks.get(ODDS_RATIO, ()):
                columns = next(
                    item for item in scheme.options if isinstance(item, MisreadingEffects)
                ).covariates.column_of
                element = (f"log_{ODDS_RATIO}", scheme.blocks[ODDS_RATIO].index(slot))
                parts.setdefault(f"{columns[place % len(columns)]} on misclassification", {})[element] = None
        return {name: list(elements) for name, elements in (overall | parts).items()}

    def read(self, given: Given) -> Values:
        scheme = self.scheme
        own = {name: value for option in scheme.options for name, value in option.read(given).items()}
        values = {item.name: own[item.name] if item.name in own else given.require(item) for item in self.parameters}
        for option in scheme.options:
            option.check(scheme.naming(values))
        full = scheme.full(values)
        scheme.check_misreads(full)
        full[scheme.in_logs] = np.exp(full[scheme.in_logs])
        for slot, value in zip(scheme.names, full, strict=True):
            if slot and slot.label and scheme.leader[slot] != slot and scheme.leader[slot] not in scheme.held:
                tied = given.get(str(slot), REAL)[0]
                if not np.isnan(tied) and not np.isclose(tied, value, rtol=1e-6, atol=0):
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
    state, nearest = np.zeros(len(panel), dtype=np.int64), np.full(len(panel), np.inf)
    means = np.full(graph.size, np.inf)
    if scheme.marker:
        means[~scheme.recording.exact] = scheme.marker.usual_means
    # The possible state with the nearest mean; with no marker, the one that is named, or else the first.
    for own, (possible, mean) in enumerate(zip(support.T, means, strict=True)):
        distance = np.where(np.isnan(panel.marker), panel.code != own, np.abs(panel.marker - mean))
        closer = possible & (distance < nearest)
        state, nearest = np.where(closer, own, state), np.where(closer, distance, nearest)
    pair, weight = state[:-1] * graph.size + state[1:], panel.weight[1:] * ~panel.first[1:]
    counts, times = (np.bincount(pair, own, graph.size**2) for own in (weight, weight * np.diff(panel.time)))
    previous = np.where(graph.direct, np.arange(graph.size)[:, None], -1)
    if np.any(counts[(graph.reach & ~graph.direct & ~np.eye(graph.size, dtype=bool)).ravel()]):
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
