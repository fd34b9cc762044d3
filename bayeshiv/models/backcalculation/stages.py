"""The untreated course of infection as a chain of CD4 stages."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bayeshiv.arguments import number
from bayeshiv.errors import DataError
from bayeshiv.families import Exponential
from bayeshiv.limits import within_limit
from bayeshiv.units import Times, unit_name

from .mappings import finite_array, keyed


@dataclass(frozen=True, eq=False)
class Stages:
    """Primary infection, then entry to a stage and passage through the later ones; each stay is exponential.

    Attributes
    ----------
    entry, mean_stay
        By stage, from the highest CD4 count to the lowest.
    primary
        The mean length of primary infection; 0 for none.
    """

    entry: np.ndarray
    mean_stay: np.ndarray
    primary: float
    unit: str | None
    description: str

    def __len__(self) -> int:
        return len(self.entry)

    def rescaled(self, factor: float) -> Stages:
        return replace(self, mean_stay=self.mean_stay * factor, primary=self.primary * factor, unit=None)

    def chain(self) -> tuple[np.ndarray, np.ndarray]:
        """The first state's probabilities and the generator, over primary infection, the stages and diagnosis."""
        rates, inner = np.zeros((len(self) + 2,) * 2), np.arange(1, len(self) + 1)
        rates[inner, inner + 1] = 1 / self.mean_stay
        first = np.pad(self.entry, 1)
        if self.primary:
            rates[0], first = first / self.primary, np.eye(len(rates))[0]
        return first, rates - np.diag(rates.sum(axis=1))

    def cdf_draws(self, at: Times, draws: int | None = None, seed: int | None = None) -> np.ndarray:
        first, rates = self.chain()
        return (linalg.expm(np.asarray(at)[:, None, None] * rates)[..., -1] @ first)[None]


#: The defaults of the ECDC HIV Modelling Tool, for CD4 counts of 500 or more, 350–499, 200–349 and under 200.
ECDC = Stages(
    np.array([0.58, 0.23, 0.16, 0.03]),
    np.array([6.37, 2.86, 3.54, 2.30]),
    2.9 / 12,
    "years",
    "the untreated model of four CD4 stages from the ECDC HIV Modelling Tool",
)
#: From AIDS to death without treatment, from the same source.
ECDC_SURVIVAL = Exponential(rate=1 / 1.89, unit="years")


def read_stages(name: str, given: object) -> Stages:
    given = keyed(name, given, ["mean_stay"], ["entry", "primary", "unit"])
    stay = np.atleast_1d(finite_array(f"{name}.mean_stay", given["mean_stay"], "a list of times, one for each stage"))
    if stay.ndim != 1 or np.any(stay <= 0):
        raise DataError(f"`{name}.mean_stay` must be a list of times above 0, one for each stage.")
    within_limit("states", len(stay), f"Give `{name}` fewer stages.")
    wanted = f"{len(stay)} shares that add up to 1"
    entry = np.eye(len(stay))[0] if given["entry"] is None else finite_array(f"{name}.entry", given["entry"], wanted)
    if entry.shape != stay.shape or np.any(entry < 0) or abs(entry.sum() - 1) > 1e-6:
        raise DataError(f"`{name}.entry` must be {wanted}.")
    primary = number(f"{name}.primary", given["primary"] or 0.0, least=0)
    text = f"{len(stay)} stages with mean stays of {', '.join(f'{item:g}' for item in stay)}"
    return Stages(entry / entry.sum(), stay, primary, unit_name(given["unit"]), text)
