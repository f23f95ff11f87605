"""A step under the logit link: the dropouts are the stayers, raked to what the margins leave."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.correction.on_respondents.steps import Step
from pymc_raking.correction.support import logit_ruled_out
from pymc_raking.errors import SupportError
from pymc_raking.survey.leverage import Deletion, Weighted
from pymc_raking.survey.sample import Sample

_TINY = 1e-12


class LogitStep(Step):
    """Its starting weights are the stayers' masses in the population, and total their share."""

    def _dropping(self, start: Any) -> Any:
        return 1 + _TINY - start.sum(axis=-1, keepdims=True)

    def _goal(self, target: Any, start: Any) -> Any:
        return (target - start @ self.terms) / self._dropping(start)

    def _mixed(self, raked: Any, start: Any) -> Any:
        return start + self._dropping(start) * raked

    def _ridge_scale(self) -> float:
        # A coefficient moves only the dropouts' part of a weight, so it may be that much larger.
        return float(self._dropping(self.start)[0])

    def with_least_ratio(self, ratio: float) -> None:
        """This link keeps every probability of staying below one."""

    def _in_goal(self) -> list[Weighted]:
        parts = [*super()._in_goal(), Weighted(self.rows, -self.start, self.terms)]
        return [x._replace(masses=x.masses / self._dropping(self.start)) for x in parts]

    def _pull_raking(self, of_logs: Array, deletion: Deletion | None) -> tuple[Array, Array]:
        of_masses, dropping = of_logs / self.masses, self._dropping(self.start)
        of_seed, of_goal = super()._pull_raking(of_masses * dropping * self.raked, deletion)
        of_target = of_goal / dropping
        of_share = of_target @ self.goal - of_masses @ self.raked
        of_start = of_masses - of_target @ self.terms.T + of_share[:, None]
        return of_seed + of_start * self.start, of_target

    def negative_margins(self, sample: Sample) -> Iterator[SupportError]:
        """An error for each level or mean of this wave that leaves the dropouts no distribution."""
        wave = self.source.wave
        if (guide := self.guides.get(wave)) is None:
            return
        for column in filter(guide.source.has, sample.in_waves(wave)):
            own, fresh = (sample.values[column.name][step.rows] for step in (self, guide))
            if column.discrete:
                stay = np.bincount(own, self.start, column.size)
                whole = np.bincount(fresh, guide.masses, column.size)
                level = int((stay - whole).argmax())
                sets = {f"{column.name}={column.labels[level]!r}": (stay[level], whole[level])}
            else:
                cuts = np.unique(np.quantile(own, np.linspace(0, 1, 21), method="lower"))
                sets = {
                    f"{column.name} {sign} {cut:g}": (
                        self.start @ inside(own, cut),
                        guide.masses @ inside(fresh, cut),
                    )
                    for sign, inside in (("<=", np.less_equal), (">=", np.greater_equal))
                    for cut in cuts
                }
            where, (stay, whole) = max(sets.items(), key=lambda item: item[1][0] - item[1][1])
            if stay > whole:
                yield logit_ruled_out(where, wave, float(stay), float(whole))
