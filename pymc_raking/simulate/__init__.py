"""Data-generating processes with known truth, and simulation studies of them."""

from pymc_raking.simulate.process import Process, clustered, continuous, discrete, mixed
from pymc_raking.simulate.study import Study, run_study

__all__ = ["Process", "Study", "clustered", "continuous", "discrete", "mixed", "run_study"]
