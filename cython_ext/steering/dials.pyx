"""The tuning of steps as C numbers, which dials.pxd declares."""
from rigor.kernels.steering.tuning import StepTuning

TUNING = vars(StepTuning())
TINY = 1e-300
