"""The simulation's coefficients are SciPy's, however they are found."""

import numpy as np
from scipy.integrate import DOP853

from rigor.simulation import tableau


def test_the_table_read_alone_is_the_public_one():
    found = tableau.dormand_prince()
    for name in ("n_stages", "A", "B", "C", "D", "E3", "E5", "A_EXTRA", "C_EXTRA"):
        np.testing.assert_array_equal(getattr(found, name), getattr(DOP853, name))


def test_without_the_file_the_public_one_is_used(tmp_path, monkeypatch):
    monkeypatch.setattr(tableau, "_TABLE", tmp_path / "moved.py")
    assert tableau.dormand_prince() is DOP853
