"""Type names shared by every layer."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Symbolic: TypeAlias = Any  # a CasADi matrix; the library ships no usable types
Function: TypeAlias = Any  # a CasADi function
