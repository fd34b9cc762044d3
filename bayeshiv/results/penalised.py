"""What the empirical-Bayes fits share."""

from __future__ import annotations

from abc import abstractmethod

from bayeshiv.core.parameters import Level, Values

from .fit import Fit


class PenalisedFit(Fit):
    """The mode of a penalised likelihood, at the penalties that the marginal likelihood favours."""

    kind = "mle"

    @abstractmethod
    def point(self, level: Level) -> Values:
        """The working values at the mode."""

    @property
    def label(self) -> str:
        return "Empirical Bayes"

    @property
    def loglik(self) -> float:
        """The log-likelihood of the counts at the mode, with no penalty, summed over groups."""
        return sum(float(item.loglik(self.point(level))) for level, item in self.study.strata.items())

    @property
    def degrees_of_freedom(self) -> float:
        """The effective number of parameters, summed over groups."""
        return sum(own["degrees_of_freedom"] for own in self._results["strata"].values())

    @property
    def aic(self) -> float:
        """Akaike's information criterion, on the effective degrees of freedom."""
        return 2 * self.degrees_of_freedom - 2 * self.loglik
