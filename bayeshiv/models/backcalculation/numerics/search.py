"""Profile the marginal likelihood of all groups over the numbers that have priors."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from bayeshiv.progress import counted

from .laplace import Mode, Smoother

#: Paths are followed this far down, which serves intervals of up to 99.9%.
DEPTH = 5.5
_STEP = 1e-4
#: A path aims to move by this many standard errors at a time, and by no more of the prior's standard deviations.
_STRIDE = 0.4

type Tilt = Callable[[Sequence[Mode]], float]


@dataclass(frozen=True, eq=False)
class Case:
    """The assumptions' `point`, with each group's `settings` and its mode there."""

    point: np.ndarray
    settings: np.ndarray
    modes: Sequence[Mode]

    @property
    def height(self) -> float:
        return sum(mode.marginal for mode in self.modes)


@dataclass(frozen=True, eq=False)
class Search:
    """`smoothers` gives the groups' at a point. Of its coordinates, only those that are `seen` move the counts."""

    smoothers: Callable[[np.ndarray], Sequence[Smoother]]
    bounds: np.ndarray
    seen: np.ndarray
    scale: float | None

    def _at(self, point: np.ndarray, settings: np.ndarray, near: Case) -> Case:
        parts = zip(self.smoothers(point), settings, near.modes, strict=True)
        return Case(point, settings, [smoother.mode(own, mode.point) for smoother, own, mode in parts])

    def chosen(self, point: np.ndarray, near: Case | None = None) -> Case:
        """With the settings searched over their whole range."""
        smoothers = self.smoothers(point)
        known = [None] * len(smoothers) if near is None else list(zip(near.settings, near.modes, strict=True))
        found = [item.choose(self.scale, tolerance=0.02, known=own) for item, own in zip(smoothers, known, strict=True)]
        return Case(point, np.array([settings for settings, _ in found]), [mode for _, mode in found])

    def climb(self, near: Case, point: np.ndarray, held: int | None = None, tilt: Tilt = lambda modes: 0.0) -> Case:
        """The highest case from `point`, with one coordinate `held`, or with a `tilt` added to the height."""
        free = np.flatnonzero(self.seen & (np.arange(len(point)) != held))
        limits, groups = self.smoothers(point)[0].bounds, len(near.settings)
        if self.scale is not None:
            limits[0] = np.log(self.scale)
        best = near = self._at(point, near.settings, near)

        def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            moved = point.copy()
            moved[free] = vector[: len(free)]
            here = self._at(moved, vector[len(free) :].reshape(groups, -1), best)
            value = here.height + tilt(here.modes)
            best = here if value > best.height + tilt(best.modes) else best
            slopes = []
            for step in _STEP * np.eye(len(point))[free]:
                there = self._at(moved + step, here.settings, here)
                slopes.append(there.height + tilt(there.modes) - value)
            # The groups' settings do not interact, so one step serves them all.
            steps = [self._at(moved, here.settings + step, here).modes for step in _STEP * np.eye(len(limits))]
            for at, mode in enumerate(here.modes):
                for modes in steps:
                    tilted = tilt([*here.modes[:at], modes[at], *here.modes[at + 1 :]]) - tilt(here.modes)
                    slopes.append(modes[at].marginal - mode.marginal + tilted)
            return -value, -np.array(slopes) / _STEP

        start, bounds = np.append(point[free], near.settings), [*self.bounds[free], *np.tile(limits, (groups, 1))]
        options = {"ftol": 1e-7, "gtol": 5e-3, "maxfun": 60}
        optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return best

    def _freed(self, case: Case, held: int) -> Case:
        """A setting near 0 lies on a plateau, which no slope leads off."""
        lowest = self.smoothers(case.point)[0].bounds[:, 0] + 4
        if not np.any((case.settings < lowest)[:, self.scale is not None :]):
            return case
        other = self.chosen(case.point, case)
        return self.climb(other, case.point, held) if other.height > case.height + 0.01 else case

    def _path(self, top: Case, place: int, end: float) -> Iterator[Case]:
        case, step, root = top, _STRIDE / 2, 0.0
        while case.point[place] != end and top.height - case.height < DEPTH:
            point = case.point.copy()
            point[place] = np.clip(end, point[place] - step, point[place] + step)
            if not self.seen[place]:
                case, step = Case(point, top.settings, top.modes), 2 * _STRIDE
                yield case
                continue
            reached = self._freed(self.climb(case, point, place), place)
            gained = np.sqrt(2 * max(top.height - reached.height, 0)) - root
            if gained < 3 * _STRIDE or step < 1e-3:
                case, root = reached, root + gained
                yield case
            step = min(step * min(_STRIDE / max(gained, 1e-9), 2), 2 * _STRIDE)

    def profiles(self, top: Case) -> list[list[Case]]:
        """For each coordinate, the cases along its profile in order."""
        found = []
        for place in counted(range(len(top.point)), "profile"):
            below, above = (list(self._path(top, place, end)) for end in self.bounds[place])
            found.append([*below[::-1], top, *above])
        return found

    def extremes(self, top: Case, quantity: Tilt) -> Iterator[Case]:
        """The cases with the least and the most of a quantity for their height, which no one profile need hold."""
        for sign in (-1, 1):
            case = top
            for force in sign * np.geomspace(0.5, 200, 13):
                case = self.climb(case, case.point, tilt=lambda modes, force=force: force * quantity(modes))  # type: ignore[misc]
                if top.height - case.height > DEPTH:
                    break
                yield case
