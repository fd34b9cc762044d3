"""A staged model with every option, written plainly with `expm` and sums over all paths, to test the kernel against."""

from itertools import pairwise, product

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import expm

MOVES = [(0, 1), (0, 3), (1, 0), (1, 2), (1, 3), (2, 3)]
MISREADS = [(0, 1), (1, 0), (1, 2)]
#: The state of each phase, where state 1 has two.
STATE_OF = np.array([0, 1, 1, 2, 3])


def design(rng, subjects, visits, state=0):
    times = np.cumsum(rng.uniform(0.3, 1, (subjects, visits)), axis=1)
    frame = pd.DataFrame({"subject": np.repeat(range(subjects), visits), "time": (times - times[:, :1]).ravel()})
    return frame.assign(state=state, x=rng.normal(size=len(frame)), y=rng.normal(size=len(frame)), dated=False)


def two_phases(rates, shares, pace):
    """The rates of leaving each phase, and of going on to the second, as `phases` defines them."""
    late = shares @ rates / rates.sum()
    time_late = late / (late + pace)
    return (1 - shares) / (1 - time_late), shares / time_late, shares / (1 - time_late)


class Plain:
    """State 1 always has two phases here. Without `phases`, nobody reaches the second."""

    def __init__(self, model, values):
        self.arguments, self.values, self.centres = model.study.arguments, values, model.study.references

    def generator(self, x, time):
        values, matrix = self.values, np.zeros((5, 5))
        exits = [(a, b) for a, b in MOVES if a == 1]
        early, late, onward = np.ones(3), np.ones(3), np.zeros(3)
        if self.arguments["phases"]:
            base, shares = (
                np.array([values[f"{name}[{a}->{b}]"] for a, b in exits]) for name in ("rate", "late_share")
            )
            early, late, onward = two_phases(base, shares, values["late_pace[1]"])
        for a, b in MOVES:
            rate = values[f"rate[{a}->{b}]"] * values[f"hazard_ratio[{a}->{b}, x]"] ** (x - self.centres["x"])
            rate *= values[f"hazard_ratio[{a}->{b}, from 0.8]"] if self.arguments["breakpoints"] and time >= 0.8 else 1
            source, target = np.searchsorted(STATE_OF, [a, b])
            if a == 1:
                at = exits.index((a, b))
                matrix[[1, 2], target] = rate * early[at], rate * late[at]
                matrix[1, 2] += rate * onward[at]
            else:
                matrix[source, target] = rate
        return matrix - np.diag(matrix.sum(axis=1))

    def chances(self, x, start, end):
        cuts = [start, *(at for at in self.arguments["breakpoints"] if start < at < end), end]
        matrices = [expm((high - low) * self.generator(x, low)) for low, high in pairwise(cuts)]
        return np.linalg.multi_dot([np.eye(5), *matrices])

    def shown(self, row, first):
        """The chance of this row's record in each phase."""
        arguments, values, odds = self.arguments, self.values, np.eye(4)
        for true, seen in arguments["misclassification"] if not first or arguments["start_probabilities"] else []:
            chance = values[f"misclassification[{true}->{seen}]"]
            odds[true, true] -= chance
            odds[true, seen] = chance * values[f"misclassification_odds_ratio[{true}->{seen}, x]"] ** (
                row.x - self.centres["x"]
            )
        odds /= odds.sum(axis=1, keepdims=True)
        found = np.array([1.0, 1, 1, 0]) if pd.isna(row.state) else odds[:, int(row.state)]
        if arguments["marker"] and pd.notna(row.y):
            found[:3] *= [stats.norm.pdf(row.y, values[f"marker_mean[{a}]"], values[f"marker_sd[{a}]"]) for a in "012"]
        if first and arguments["start_probabilities"]:
            found *= [*(values[f"start_probability[{a}]"] for a in "012"), 0]
        elif first and pd.isna(row.state):
            found[1:] = 0
        return found[STATE_OF] * ([1, 1, 0, 1, 1] if first else 1)

    def paths(self, rows):
        """Every sequence of phases at one subject's visits, and its joint chance with the records."""
        rows = list(rows.itertuples())
        paths = np.array(list(product(range(5), repeat=len(rows))))
        weights = self.shown(rows[0], True)[paths[:, 0]]
        for at, (before, row) in enumerate(pairwise(rows), 1):
            step = self.chances(before.x, before.time, row.time)
            if row.state == 3 or getattr(row, "dated", False):
                step = step @ (self.generator(before.x, row.time) * (STATE_OF[:, None] != STATE_OF))
            weights = weights * (step * self.shown(row, False))[paths[:, at - 1], paths[:, at]]
        return paths, weights
