"""The base of the small states that a journal saves by name."""
from inspect import isgetsetdescriptor


cdef class SavedState:
    """A record of its public attributes. A number that is not given is 0, and a flag is false."""

    def __init__(self, **fields):
        for name, value in fields.items():
            setattr(self, name, value)

    def _asdict(self):
        names = [name for name, member in vars(type(self)).items() if isgetsetdescriptor(member)]
        return {name: getattr(self, name) for name in names}
