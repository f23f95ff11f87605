"""The paths under which earlier releases kept `Label`, which users' pickled frames still name."""

import sys

from pymc_raking.files import labels

for _path in ("labels", "reading", "reading.labels"):
    sys.modules[f"{__name__}.{_path}"] = labels
