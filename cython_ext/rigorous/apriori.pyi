import numpy as np
from numpy.typing import NDArray

from rigor.kernels.rigorous.zonotope import Zonotope

def standing(errors: Zonotope, padding: NDArray[np.float64]) -> Apriori: ...

class Apriori: ...
