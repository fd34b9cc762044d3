"""The staged likelihood, with deaths from other causes."""

from __future__ import annotations

import numpy as np

from bayeshiv.models.staged_markov.likelihood import PanelLikelihood
from bayeshiv.models.staged_markov.network import Edges

from .numerics.deaths import ARC, with_constant_deaths
from .outputs import MortalityOutputs
from .scheme import DEATHS, MortalityScheme


class MortalityLikelihood(PanelLikelihood):
    outputs_class = MortalityOutputs
    scheme: MortalityScheme

    def _edges(self, edges: Edges) -> Edges:
        if self.scheme.death != "constant":
            return edges
        return with_constant_deaths(edges, bool(self.scheme.recording.exact[ARC]))

    def _crude(self, rates: np.ndarray, place: int) -> float:
        return float(rates[DEATHS].mean()) if place == self.scheme.slots[-1] else super()._crude(rates, place)
