"""Arb's slow fallback says that it is slow."""

from functools import cache, partial

import pytest

from rigor.kernels.rigorous.arb_backend import ArbBackend
from rigor.kernels.rigorous.balls import LINKED
from rigor.proof import backends


@pytest.mark.parametrize("linked", [False, LINKED])
def test_only_the_fallback_gives_a_notice_and_only_once(monkeypatch, caplog, linked):
    monkeypatch.setattr(backends, "ArbBackend", partial(ArbBackend, linked=linked))
    for name in ("_backend", "_warn_of_slow_arb"):
        monkeypatch.setattr(backends, name, cache(getattr(backends, name).__wrapped__))
    backends.backend_for("binary64")
    assert not caplog.records
    for precision in (64, 128, 64):
        assert backends.backend_for("arb", precision).linked == linked
    assert ["slower" in record.message for record in caplog.records] == ([] if linked else [True])
