"""Covariates on the odds of each misreading against a correct reading."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeshiv.components.predictor import Covariates
from bayeshiv.errors import listing

from .options import Block, Option

ODDS_RATIO = "misclassification_odds_ratio"


@dataclass(frozen=True, eq=False)
class MisreadingEffects(Option):
    """A multinomial logit for each true state. `misreads` has the labels of the (true, seen) pairs."""

    covariates: Covariates
    misreads: tuple[str, ...]

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        labels = [f"{pair}, {term}" for pair in self.misreads for term in self.covariates.terms]
        terms = [*range(len(self.covariates.terms))] * len(self.misreads)
        parameter = self.covariates.parameter(ODDS_RATIO, terms, labels)
        return (Block(parameter, np.zeros(len(labels)), "the odds ratio of a misreading"),)

    def lines(self) -> dict[str, str]:
        return {"Misreading covariates": f"the chances shown are for {self.covariates.describe()}"}

    def sentence(self) -> str:
        columns = listing(self.covariates.columns)
        return f"The log odds of each misreading against a correct reading were linear in {columns}."
