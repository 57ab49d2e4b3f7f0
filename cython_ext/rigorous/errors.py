"""How a proof fails. Code acts on a failure's cause, and its message is only for people."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple


class Cause(Enum):
    """A value is the usual message. A certificate stores the name, in lower case."""

    # Any other, such as one that a later release has added.
    UNKNOWN = "no reason was recorded"

    # An operation may leave its domain.
    DIVISOR = "a divisor may be zero"
    ROOT_DOMAIN = "the argument of sqrt or a fractional power may be negative"
    DOMAIN = "the argument of a function may leave its domain"
    # A flow cannot go on.
    NOT_ENCLOSED = "the enclosure is not finite"
    STEPS_TOO_SMALL = "the steps became too small"
    ERROR_TOO_LARGE = "the error grew too large"
    TOO_MANY_BRANCHES = "its choices can go too many ways"
    EVENT_GRAZE = "the flow may graze an event's surface, or slide along it"
    PILE_UP = "the events may pile up, so that the run has no continuation"
    # What simulations show to be behind that.
    BREAKDOWN = "the model is undefined, or blows up"
    STIFF = "the plant is stiff"
    BADLY_SCALED = "the plant is badly scaled"
    # A requirement cannot be judged.
    BOUNDARY = "the cell may straddle the requirement's threshold"
    WITHIN_ERROR = "the margin is within the enclosure's error"
    NOISE = "the margin is within the bound on what noise and rounding can do"
    ROUNDING = "rounding hides the margin"
    TIE = "the margin may be exactly 0, which no precision decides"
    SURFACE_NOT_POSITIVE = "the surface may not be positive at the start, nor leave 0 upwards"
    GRAZE = "the flow may graze the surface, or meet it only at the horizon"
    UNSETTLED = "some runs are not proved to settle"
    # The run did not get to it.
    UNFINISHED = "its flow is not finished"
    OUT_OF_TIME = "the time budget ran out"
    INTERRUPTED = "the run was interrupted"
    VIOLATION_PROVED = "a violation is proved"
    GOAL_MET = "the goal is met"
    NO_ROOM = "the limit on cells is met"

    @classmethod
    def _missing_(cls, _value: object) -> Cause:
        return cls.UNKNOWN

    @property
    def is_of_domain(self) -> bool:
        return self in (Cause.DIVISOR, Cause.ROOT_DOMAIN, Cause.DOMAIN)


class Splitting(Enum):
    """Whether smaller boxes would decide what a failure leaves undecided."""

    # Smaller cells on the same flow would.
    HELPS = 1
    # A flow of their own might.
    MAY_HELP = 2
    # Every start that was tried fails too.
    CANNOT_HELP = 3


class Failure(NamedTuple):
    """Why something is undecided. It is a note, and never a claim."""

    cause: Cause
    message: str
    # Where it happened, if that is known: the time, and the user's expression with its place.
    time: float | None = None
    expression: str = ""
    splitting: Splitting = Splitting.MAY_HELP
    # With ROUNDING, the precision that would decide it.
    bits: int = 0

    @staticmethod
    def of(cause: Cause, splitting: Splitting = Splitting.MAY_HELP) -> Failure:
        return Failure(cause, cause.value, splitting=splitting)

    def __str__(self) -> str:
        return self.message


class EnclosureError(ArithmeticError):
    """No finite enclosure could be proved. The message says why."""

    cause = Cause.NOT_ENCLOSED
    # The node of the problem's graph that is at fault, if one is.
    node: object = None

    @classmethod
    def of(cls, cause: Cause, message: str = "", node: object = None) -> EnclosureError:
        error = cls(message or cause.value)
        error.cause, error.node = cause, node
        return error

    @property
    def failure(self) -> Failure:
        return Failure(self.cause, str(self))


class TooManyMonomialsError(ValueError):
    """A space, or its table of products, would be too large."""
