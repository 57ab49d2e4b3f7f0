cdef inline object named(kind, tuple fields):
    """A NamedTuple of all its fields, in order. Its own constructor is Python code."""
    return tuple.__new__(kind, fields)
