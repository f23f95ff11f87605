"""Estimands as users write them."""

import pymc_raking as pr
from tests.pages import walk_through

Poisson = walk_through("Poisson")


class Ratio(pr.Estimand):
    def conditions(self, theta, top, bottom):
        return top - theta[0] * bottom
