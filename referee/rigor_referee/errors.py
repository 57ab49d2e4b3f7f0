"""The two ways in which the referee says no."""

from collections.abc import Iterator
from contextlib import contextmanager


class RefusedError(Exception):
    """A file is malformed, is past a limit, or uses something that the referee does not know."""


class UnprovedError(Exception):
    """A rule does not hold, so a claim is not proved. The claim may still be true."""


def refuse_if(is_wrong: object, why: str) -> None:
    if is_wrong:
        raise RefusedError(why)


def limit(count: int, most: int, what: str) -> None:
    refuse_if(count > most, f"there are more than {most:,} {what}")


@contextmanager
def at(place: str) -> Iterator[None]:
    """Name the place in any such error."""
    try:
        yield
    except (RefusedError, UnprovedError) as error:
        raise type(error)(f"{place}: {error}") from None
    except RecursionError:
        raise RefusedError(f"{place}: the nesting is too deep") from None
