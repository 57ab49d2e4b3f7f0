"""Turns a step's aids on where they pay, and off again where they no longer do."""

from __future__ import annotations

from rigor.proof.records import Aid
from rigor.search.ledger import Errors

# They come in once curvature, or the blur of noise, is these shares of a step's other errors.
NOTICEABLE, BLURRED, SIGNED_ABOVE = 0.03, 0.15, 0.2
# The dearer ones go again once what they help with is this share.
NEEDLESS = 0.003


def next_aids(aids: int, added: Errors, others: float, parts: int, deep: bool) -> int:
    """After a step that `added` these errors. A `deep` field has a network."""
    # A signed form pays on the round tube that noise makes. On a thin one it is the looser bound.
    noisy = added.noise > added.truncation
    if noisy and added.curvature > SIGNED_ABOVE * others and aids & Aid.NARROW and parts == 1:
        aids |= Aid.SIGNED if aids & Aid.ADJOINTS else Aid.ADJOINTS
    if added.curvature > NOTICEABLE * others:
        aids |= Aid.NARROW
    if added.blur + added.curvature * deep > BLURRED * others:
        aids |= Aid.ADJOINTS
    if added.curvature < NEEDLESS * others:
        aids &= ~Aid.SIGNED
        if added.noise + added.gaps + added.blur < NEEDLESS * others:
            aids &= ~Aid.ADJOINTS
    return aids
