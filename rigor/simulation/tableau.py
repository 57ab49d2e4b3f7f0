"""SciPy's coefficients for Dormand-Prince 8(5,3), under the names of `scipy.integrate.DOP853`."""

from __future__ import annotations

import runpy
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import scipy

_TABLE = Path(scipy.__file__).parent / "integrate" / "_ivp" / "dop853_coefficients.py"


def dormand_prince() -> Any:
    """Importing scipy.integrate takes as long as a small proof, so its table is read alone."""
    try:
        table = runpy.run_path(str(_TABLE))
        stages, weights, times = table["N_STAGES"], table["A"], table["C"]
        return SimpleNamespace(
            n_stages=stages,
            A=weights[:stages, :stages],
            C=times[:stages],
            A_EXTRA=weights[stages + 1 :],
            C_EXTRA=times[stages + 1 :],
            **{name: table[name] for name in ("B", "D", "E3", "E5")},
        )
    except (OSError, ImportError, KeyError):  # The file is SciPy's own, and may move.
        from scipy.integrate import DOP853

        return DOP853
