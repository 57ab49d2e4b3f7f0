"""The numbers by which sets are guessed. None of them can make a verdict wrong."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SetTuning:
    # ---- Simulations
    # The random starts that are followed, and the points of a set whose laps are simulated.
    starts: int = 256
    probes: int = 24
    # A run that moves by less than this share of its whole range is worth a guess.
    calm: float = 0.02
    # The most sets, and the most attractors that may yield none: in simulation, and in a proof.
    most_sets: int = 8
    failed_guesses: int = 5
    failed_proofs: int = 3

    # ---- A set's shape
    # The most powers of the Jacobian that are summed.
    most_powers: int = 4096
    # Its size, as a share of each state's range, is one of so many powers of this.
    shrinking: float = 0.25
    sizes: int = 9
    # It is so many times as wide as what noise and parameters do: the usual factor, then others.
    widenings: tuple[float, ...] = (1.35, 1.12, 2.0)
    # Beyond its simulated values, a conserved quantity's range has this share of its terms' size.
    conserved_room: float = 0.002
    # The significant bits of a basis. Its exact inverse stays short.
    basis_bits: int = 20
    # Simulated runs count as inside once they leave all but this share of the room unused.
    depth: float = 0.3
    # A set is preferred if it keeps this share of the margin that the smallest one has.
    margin_kept: float = 0.8

    # ---- Proofs
    # So many sets are tried by a few flights, and so many by a search of about so many steps.
    flights: int = 12
    searches: int = 3
    lap_steps: int = 20_000
    # Such flights take so many steps for each of the usual ones, and halve a parameter so often.
    steps: int = 4
    halvings: int = 3
    # Runs are followed this much longer than simulations need: for a proof, and for a map.
    patience: float = 1.15
    boundary_patience: float = 1.4
    # Of what a map may leave undecided, this share is for runs that are too slow to follow.
    slow_share: float = 0.3
    # If starts are left that have not settled, the span is doubled at most so often.
    doublings: int = 3


SETS = SetTuning()
