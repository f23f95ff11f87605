"""A simulated panel with the shape of the paper's empirical one."""

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import RandomSeed, random_generator
from pymc_raking.simulate.examples import mixed

_STAYERS, _DROPOUTS, _REFRESHMENT = 3303, 904, 3180
_POOL = 8000


def simulate_cognition(*, random_seed: RandomSeed = 0) -> pd.DataFrame:
    """3303 stayers, 904 dropouts and 3180 refreshment units from `simulate.mixed`.

    The true values of its random-effects model are ``simulate.mixed().truth``.

    Parameters
    ----------
    random_seed : int or Generator

    Returns
    -------
    DataFrame
        One row per `id` and `wave`, with `numeracy`, `diabetes`, `college`, `depressed`, and the
        time-invariant `age` and `white`.

    Examples
    --------
    >>> pr.datasets.simulate_cognition().shape
    (10690, 8)
    """
    rng, process = random_generator(random_seed), mixed()
    pool = pd.DataFrame(process.population(_POOL, rng))
    # The process loses the same share as the paper's panel, so fixing the counts distorts nothing.
    stays = rng.random(_POOL) < process.stay_probability(pool)
    stayers, dropouts = pool[stays][:_STAYERS], pool[~stays][:_DROPOUTS]
    fresh = pd.DataFrame(process.population(_REFRESHMENT, rng), _POOL + np.arange(_REFRESHMENT))
    waves = []
    for wave, people in ((1, pd.concat([stayers, dropouts])), (2, pd.concat([stayers, fresh]))):
        answers = {name: people[f"{name}_{wave}"] for name in process.columns["variables"]}
        waves.append(
            pd.DataFrame(
                {
                    "id": people.index + 1,
                    "wave": wave,
                    **answers,
                    **people[process.columns["invariant"]],
                }
            )
        )
    return pd.concat(waves).sort_values(["id", "wave"], ignore_index=True)
