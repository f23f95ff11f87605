"""Type aliases shared by every layer."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
#: Column name to values, all broadcastable together. Discrete columns hold level codes.
Points: TypeAlias = Mapping[str, Array]
#: A PyTensor variable.
Tensor: TypeAlias = Any
RandomSeed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
