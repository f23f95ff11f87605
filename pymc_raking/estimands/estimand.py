"""What a user asks for: one estimand, or a list of them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, cast

from numpy.typing import ArrayLike

from pymc_raking.common.arrays import Array
from pymc_raking.common.display import Configured
from pymc_raking.errors import DataError
from pymc_raking.estimands.conditions import BoundTarget, By, Stacked, group_keys
from pymc_raking.formulas.syntax import (
    has_dot,
    is_formula,
    last_wave_named,
    outcome_of,
    waves_named,
)
from pymc_raking.survey.columns import Column
from pymc_raking.survey.data import SurveyData


class Estimand(Configured):
    """A parameter of the joint distribution of the waves. Subclass it to define your own.

    A subclass states `conditions`, whose means in the population are zero at the true theta. It
    then works wherever `Mean` does.

    Parameters
    ----------
    *expressions : str
        What the conditions need of each person: expressions as in `Mean`, or formulas as in
        `Regression`.
    by : str or list of str, optional
        Subgroups, as in `Mean`. Each gets its own theta.

    Examples
    --------
    >>> class Ratio(pr.Estimand):
    ...     def conditions(self, theta, top, bottom):
    ...         return top - theta[0] * bottom
    >>> model = pr.AttritionModel(pr.simulate.continuous().draw(2000, random_seed=1))
    >>> list(model.fit(Ratio("y_2**2", "y_1**2")).params.index)
    ['ratio(y_2**2, y_1**2)']
    """

    _expressions: Sequence[str] = ()
    _by: Sequence[str] = ()
    #: Whether theta is smooth in the masses and takes only `_expressions`, as bounds require.
    _may_have_bounds = True

    def __init__(self, *expressions: str, by: By = None) -> None:
        self._expressions, self._by = expressions, group_keys(by)

    def conditions(self, theta: Any, *values: Any) -> Any:
        """Each person's conditions, in PyTensor. They must work row by row, and be smooth in theta.

        Parameters
        ----------
        theta : tensor
            A vector, with an entry for each of `names`.
        *values : tensor
            A vector for each expression. A formula gives two: the outcome, and the matrix of
            regressors.

        Returns
        -------
        tensor or list of tensors
            A vector for each parameter, or a matrix with a column for each.
        """
        raise DataError(
            f"{type(self).__name__} states no conditions. In your subclass of Estimand, define "
            "conditions(self, theta, *values)."
        )

    def names(self, terms: list[str]) -> list[str]:
        """The parameters' names. By default the `terms`, or else one that is made from the class's.

        Parameters
        ----------
        terms : list of str
            The names of the formulas' regressors; empty without a formula.
        """
        return terms or [f"{type(self).__name__.lower()}({', '.join(self._expressions)})"]

    def start(self, *values: Array) -> ArrayLike:
        """Where to start looking for the root: zero, unless you say otherwise.

        Parameters
        ----------
        *values : ndarray
            As in `conditions`, for the stayers of one subgroup.
        """
        return 0.0

    def _last_wave(self, columns: Mapping[str, Column]) -> int | None:
        """The latest wave that it uses, or `None` if it takes as many as there are."""
        return last_wave_named([*self._expressions, *self._by], columns)

    def _waves_used(self, survey: SurveyData) -> set[int]:
        """The waves whose answers it uses; all, if its text does not tell."""
        texts = [*self._expressions, *self._by]
        last = self._last_wave(survey.columns)
        if not self._expressions or last is None or any(map(has_dot, self._expressions)):
            return set(survey.waves)
        return waves_named(texts, survey.columns)

    @property
    def _outcome(self) -> str:
        """The outcome of its formula, if it has just one."""
        outcomes = list(filter(None, map(outcome_of, self._expressions)))
        return outcomes[0] if len(outcomes) == 1 else ""

    def _bounded(self) -> tuple[Sequence[str], Sequence[str]] | None:
        """If it may have bounds: the expressions that it averages, and those that it groups by."""
        if self._may_have_bounds and not any(map(is_formula, self._expressions)):
            return self._expressions, self._by
        return None

    def _bind(self, survey: SurveyData) -> BoundTarget:
        """The estimand made ready for some data. Built-in ones override this, for speed."""
        from pymc_raking.estimands.traced import bind_stated  # it imports PyTensor

        if not self._expressions:
            raise DataError(
                f"{self!r} has no expression or formula. Pass one, such as 'y_2'. An __init__ of "
                "your own must hand them on, as in super().__init__(expression, by=by)."
            )
        return bind_stated(self, self._expressions, self._by, survey)


class OverAllWaves(Estimand):
    """An estimand that names no wave, and takes as many as there are."""

    _may_have_bounds = False

    def _last_wave(self, columns: Mapping[str, Column]) -> None:
        return None


Target = Estimand | Sequence[Estimand]


def as_estimands(target: Target) -> list[Estimand]:
    estimands = list(target) if isinstance(target, list | tuple) else [target]
    if not estimands or not all(isinstance(estimand, Estimand) for estimand in estimands):
        raise DataError(
            f"The target must be an estimand such as Mean('y_2'), or a list of them: {target!r}."
        )
    return cast(list[Estimand], estimands)


def last_waves(target: Target, columns: Mapping[str, Column]) -> set[int | None]:
    return {estimand._last_wave(columns) for estimand in as_estimands(target)}


def bind(target: Target, survey: SurveyData) -> BoundTarget:
    """Bind one estimand, or several in order. A name that two share gets its estimand's number."""
    estimands = as_estimands(target)
    parts = [estimand._bind(survey) for estimand in estimands]
    uses = Counter(name for part in parts for name in part.names)
    parts = [
        part.renamed({x: x if uses[x] == 1 else f"{x} #{k}" for x in part.names})
        for k, part in enumerate(parts, 1)
    ]
    regressions = [
        (part, x._outcome) for part, x in zip(parts, estimands, strict=True) if x._outcome
    ]
    outcomes = {name: outcome for part, outcome in regressions for name in part.names}
    # Beside a mean, a bare "y_2" would not say that it is a coefficient of staying.
    is_plain = len(regressions) < 2 and (len(parts) == 1 or not any(x.steps for x in parts))
    sizes = [len(part.names) for part in parts]
    return BoundTarget(
        [name for part in parts for name in part.names],
        lambda cells: Stacked([part.on(cells) for part in parts], sizes),
        outcomes={} if is_plain else outcomes,
        black_box=frozenset(name for part in parts for name in part.black_box),
        shares={name: size for part in parts for name, size in part.shares.items()},
        lone=list(dict.fromkeys(x for part in parts for x in part.lone)),
        diagnoses=[x for part in parts for x in part.diagnoses],
        partitions=[x for part in parts for x in part.partitions],
        steps=[x for part in parts for x in part.steps],
    )
