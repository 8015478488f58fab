"""The types of the arrays that every room passes on."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Seeds = NDArray[np.uint64]
Mask = NDArray[np.bool_]
