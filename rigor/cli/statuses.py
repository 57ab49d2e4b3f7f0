"""Exit statuses."""

BAD_INPUT, INTERNAL_ERROR = 2, 4
# As a shell reports SIGINT and SIGPIPE.
INTERRUPTED, BROKEN_PIPE = 130, 141
# Of `certify`.
VERDICT_STATUSES = {"proved": 0, "refuted": 1, "undecided": 3}
