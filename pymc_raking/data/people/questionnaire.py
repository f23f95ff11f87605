"""Which sample was asked which variable. One that is empty for a whole sample was not asked."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array


@dataclass(frozen=True)
class Questionnaire:
    """Each array has axes (wave, cohort), where a cohort goes by its first wave."""

    #: Where a value is found, and where an interview without one is incomplete.
    found: Mapping[str, Array]
    needed: Mapping[str, Array]

    @classmethod
    def of(
        cls,
        first: Array,
        interviewed: Array,
        answered: Mapping[str, Array],
        invariant: Mapping[str, Array],
    ) -> "Questionnaire":
        waves = np.arange(1, len(interviewed) + 1)
        cohorts = [first == wave for wave in waves]
        found = {
            name: np.array([own[:, members].any(axis=1) for members in cohorts]).T
            for name, own in answered.items()
        }
        # Where nothing at all is found, the cause is no questionnaire, and errors must name it.
        no_panel = ~np.any([x[:, 0] for x in found.values()], axis=0)
        in_panel = {name: x[:, 0] | no_panel | ~x[:, 0].any() for name, x in found.items()}
        nobody = ~np.any([x & in_panel[name][:, None] for name, x in found.items()], axis=0)
        anyway = nobody | (waves == 1)
        needed = {name: in_panel[name][:, None] & (x | anyway) for name, x in found.items()}
        latest = np.maximum((interviewed * waves[:, None]).max(axis=0), 1)[cohorts[0]]
        for name, (known,) in invariant.items():
            has = np.array([known[members].any() for members in cohorts])
            start = _first_asked(latest, known[cohorts[0]])
            found[name] = (waves[:, None] >= np.where(waves == 1, start, waves)) & has
            counts = (start == 1) | np.isin(waves, (1, start))
            needed[name] = (waves >= start)[:, None] & counts & (has | anyway)
        return cls(found, needed)

    def waves_of(self, name: str) -> list[int]:
        """Those in which the panel has it."""
        return (np.flatnonzero(self.needed[name][:, 0]) + 1).tolist()

    def lacks(self, name: str, wave: int) -> bool:
        """Whether a wave has a refreshment sample, which gives nothing of this."""
        return wave > 1 and not self.needed[name][wave - 1, wave - 1]


def _first_asked(latest: Array, known: Array) -> int:
    """A trait that none of a wave's dropouts has was asked after they had gone."""
    earlier = latest[latest < latest[known].min()] if known.any() else latest[:0]
    return int(earlier.max()) + 1 if len(earlier) >= thresholds.FEW_DROPOUTS else 1
