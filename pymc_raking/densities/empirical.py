"""The family without a shape."""

from pymc_raking.common.display import Configured
from pymc_raking.errors import DataError


class Empirical(Configured):
    r"""The respondents themselves: the stayers are reweighted to the other samples' means.

    It assumes no distribution, so ties, heaps, zeros and interactions stay as they are, and its
    cost does not grow exponentially with the variables. Its posterior is the Bayesian bootstrap.

    Parameters
    ----------
    formula : str, optional
        The terms to balance exactly within each wave, in plain names. By default they follow the
        column types, the sample size and the target.

    Notes
    -----
    A stayer with the design weight :math:`d_i` gets the weight

    .. math::

        w_i \propto d_i \exp(b_1(z_{i1})' \lambda_1 + b_2(z_{i2})' \lambda_2),

    such that the terms :math:`b_1` and :math:`b_2` have their means in wave 1 and in the
    refreshment sample. This is calibration with the raking distance, or entropy balancing. The
    variance divides each unit's influence by one minus its leverage, as HC3 does. See
    :doc:`empirical`.

    References
    ----------
    Deville and Särndal (1992). Journal of the American Statistical Association 87, 376-382.

    Hainmueller (2012). Political Analysis 20, 25-46.

    MacKinnon and White (1985). Journal of Econometrics 29, 305-325.

    Rubin (1981). Annals of Statistics 9, 130-134.

    Examples
    --------
    >>> panel = pr.simulate.continuous().draw(2000, random_seed=1)
    >>> model = pr.AttritionModel(panel, density=pr.Empirical("y + I(y**2)"))
    >>> model.fit(pr.Mean("y_2 - y_1")).params.round(2).to_dict()
    {'mean(y_2 - y_1)': 0.01}
    """

    def __init__(self, formula: str | None = None) -> None:
        if not (formula is None or (isinstance(formula, str) and formula.strip())):
            raise DataError(f"formula must be text, such as 'y + age + y:age', not {formula!r}.")
        self._formula = formula
