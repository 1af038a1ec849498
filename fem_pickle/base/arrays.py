"""The aliases name NumPy arrays by their type of entry, for use in signatures."""

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Ints = NDArray[np.int64]
type Bools = NDArray[np.bool_]
type Floats32 = NDArray[np.float32]
