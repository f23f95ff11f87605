"""The family without a shape."""

from pymc_raking.common.display import Configured
from pymc_raking.errors import DataError


class Empirical(Configured):
    """The respondents themselves: the stayers are reweighted to the other samples' means.

    It assumes no distribution, so ties, heaps, zeros and interactions stay as they are, and its
    cost does not grow exponentially with the variables. Its posterior is the Bayesian bootstrap.

    Parameters
    ----------
    formula : str, optional
        The terms to balance exactly within each wave, in plain names. By default they follow the
        column types, the sample size and the target.

    Examples
    --------
    >>> pr.Empirical("hours + I(hours == 0) + female * age")
    Empirical('hours + I(hours == 0) + female * age')
    """

    def __init__(self, formula: str | None = None) -> None:
        if not (formula is None or (isinstance(formula, str) and formula.strip())):
            raise DataError(f"formula must be text, such as 'y + age + y:age', not {formula!r}.")
        self._formula = formula
