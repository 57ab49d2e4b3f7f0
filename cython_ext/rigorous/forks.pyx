"""Which of a step's open choices are forked, and which blended. Either is sound."""

FORK, BLEND = "f", "b"
# In the record of a flow's first step, this ends the decisions of the start.
END_OF_START = "/"
# A step with more decisions than this records none.
MAX_DECISIONS = 4096


cdef class Forks:
    """Follows a record of decisions while it lasts, and keeps those that were made."""
    cdef readonly str record, made

    def __init__(self, record=None):
        self.record, self.made = record or "", ""

    def decide(self, guess):
        """Whether the next open choice is forked."""
        self.made += self.record[len(self.made):len(self.made) + 1] or (FORK if guess() else BLEND)
        return self.made[-1] == FORK
