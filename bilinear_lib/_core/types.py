"""The types of arrays and seeds."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # of floats; NumPy's annotations lose the data type in linear algebra
Codes = NDArray[np.intp]
Mask = NDArray[np.bool_]
Seed = int | np.random.Generator | np.random.SeedSequence | None
