"""The subgroups that `by=` asks for."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_raking.common.arrays import Array, flat
from pymc_raking.errors import DataError
from pymc_raking.estimands.conditions import ONE, BoundTarget, Conditions, Stacked
from pymc_raking.formulas.expression import Expression
from pymc_raking.reading.frames import as_names
from pymc_raking.survey.sample import Cells, Sample, group_rows, respondents

By = str | Sequence[str] | None


def group_keys(by: By) -> list[str]:
    return [name for name in as_names(by) if name]


class Groups:
    """The combinations of some columns and conditions that occur among the stayers."""

    def __init__(self, by: Sequence[str], sample: Sample) -> None:
        discrete = {name: column for name, column in sample.columns.items() if column.discrete}
        self._keys = [discrete.get(text) or Expression(text, sample.columns) for text in by]
        stayers, codes = respondents(sample), []
        for text, key in zip(by, self._keys, strict=True):
            values = key(stayers) if isinstance(key, Expression) else stayers.values[text]
            if isinstance(key, Expression) and not np.isin(values, (0, 1)).all():
                raise DataError(
                    f"by={text!r} is continuous. Give a condition, such as '{text} > 0'."
                )
            codes.append(flat(values, stayers.shape).astype(int))
        member_of, examples = group_rows(codes)
        self._member_of = np.broadcast_to(member_of, stayers.shape[0])
        self._groups = [[code[row] for code in codes] for row in examples]
        #: Each group's part of a parameter's name.
        self.labels = []
        for group in self._groups:
            parts = [
                (key.text if code else key.negated)
                if isinstance(key, Expression)
                else f"{key.name}={key.labels[code]}"
                for key, code in zip(self._keys, group, strict=True)
            ]
            self.labels.append(f" | {', '.join(parts)}" if parts else "")
        sizes = np.bincount(self._member_of, sample.stayers.count)
        #: As in `BoundTarget`.
        self.lone = [
            f"the group {label.removeprefix(' | ')}"
            for label, size in zip(self.labels, sizes, strict=True)
            if size == 1
        ]

    def among_stayers(self) -> list[Array]:
        """For each group, which stayers are in it."""
        return [self._member_of == k for k in range(len(self._groups))]

    def sizes(self, sample: Sample, among: Array | bool = True) -> list[float]:
        """Kish's effective number of the stayers in each group, or of some of them."""
        rows = sample.stayers
        totals, squares = (
            np.bincount(self._member_of, x * among, len(self._groups))
            for x in (rows.weight, rows.squared_weight)
        )
        return (totals**2 / np.maximum(squares, 1e-300)).tolist()

    def indicators(self, cells: Cells) -> list[Array]:
        found = [ONE] * len(self._groups)
        for k, key in enumerate(self._keys):
            if isinstance(key, Expression):
                holds = key(cells)
                own = [1 - holds, holds]
            else:
                own = [cells.values[key.name] == level for level in range(key.size)]
            found = [x * own[group[k]] for x, group in zip(found, self._groups, strict=True)]
        return found

    def target(
        self,
        names: Sequence[str],
        in_group: Callable[[Cells, Array, int], Conditions],
        lone: Sequence[str] = (),
        diagnoses: Sequence[Callable[[], str]] = (),
    ) -> BoundTarget:
        """The same parameters in each group. `in_group` gets its indicator and its position."""

        def on(cells: Cells) -> Conditions:
            parts = [in_group(cells, own, k) for k, own in enumerate(self.indicators(cells))]
            return parts[0] if len(parts) == 1 else Stacked(parts, [len(names)] * len(parts))

        labelled = [name + label for label in self.labels for name in names]
        return BoundTarget(labelled, on, lone=[*self.lone, *lone], diagnoses=diagnoses)
