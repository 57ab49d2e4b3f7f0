import numpy as np
from numpy.typing import NDArray

from rigor.kernels.rigorous.zonotope import Zonotope

def standing(errors: Zonotope, slack: NDArray[np.float64]) -> Tube: ...

class Tube: ...
