"""Names for the array types in signatures."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Indices = NDArray[np.uint32]  # unsigned, so that kernels need not allow for counting from the end
Bools = NDArray[np.bool_]
