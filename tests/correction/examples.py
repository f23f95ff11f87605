"""Small tables of counts, and panels of three waves."""

import numpy as np

import pymc_raking as pr
from tests.helpers import from_counts
from tests.many_waves import gaussian_people, targets

STAYERS = np.array([[200, 60, 20], [70, 300, 60], [15, 80, 195]])
DROPOUTS, FRESH = np.array([150, 120, 130]), np.array([330, 390, 280])
COUNTS, CHANGED = from_counts(STAYERS, DROPOUTS, FRESH), "y_2 != y_1"
SMOOTH = targets(3)[:3]
QUIET = {"random_seed": 1, "progressbar": False}


def three_levels(n, waves, rng):
    people = gaussian_people(n, waves, rng)
    return {k: np.digitize(v, [0] if k == "x" else [-0.3, 0.8]) for k, v in people.items()}


GRID = {"density": pr.Gaussian(), "grid": pr.Grid(nodes=16)}
FORMULA = {"density": pr.Empirical("y + I(y**2) + x"), "invariant": "x"}
TABLE = {"discrete": "y", "invariant": "x", "density": pr.Categorical()}
