"""Every limit on input. Problems, networks and certificates may come from strangers."""

from rigor.errors import InputError

# Problem files and expressions.
MAX_PROBLEM_BYTES = 256 << 10
MAX_NESTING = 50
MAX_DECIMAL_DIGITS = 1_200
MAX_DECIMAL_EXPONENT = 1_200
MAX_EXPONENT = 10_000
MAX_NUMBER_BITS = 12_000
MAX_STATES = 256
MAX_INPUTS = 1_024
MAX_REQUIREMENTS = 256
MAX_EVENTS = 64
MAX_PERIODS = 100_000

# Tables. The last two are for all of them together.
MAX_TABLES = 128
MAX_TABLE_BYTES = 4 << 20
MAX_TABLE_ENTRIES = 250_000

# Networks. The size includes the external weight files.
MAX_NETWORK_BYTES = 16 << 20
MAX_NETWORK_FIELDS = 200_000
MAX_WEIGHT_FILES = 256
MAX_TENSOR_ENTRIES = 1 << 19
MAX_RANK = 8
MAX_WIDTH = 1_024

# The exact arithmetic of reading one problem, in units of roughly a microsecond.
MAX_WORK = 1_500_000

# Certificates.
MAX_CERTIFICATE_BYTES = 128 << 20
MAX_UNPACKED_BYTES = 256 << 20
MAX_LEAVES = 200_000
MAX_STEPS = 4_000_000
MAX_CELLS = 1_000_000
# JSON values are counted before parsing, by the commas, colons and opening brackets.
MAX_VALUES = 40_000_000
MAX_LINE_VALUES = 3_000_000
MAX_LINE_BYTES = 32 << 20
MAX_NOTE_LENGTH = 1_000
MAX_WEIGHT = 1 << 16
MAX_ORDER = 64
MAX_PARTS = 64
MAX_DEPTH = 400
MAX_PRECISION = 4_096


class Budget:
    """Counts the work of reading, so that a short file cannot ask for a long computation."""

    def __init__(self) -> None:
        self.spent = 0

    def spend(self, work: int) -> None:
        self.spent += work
        require(self.spent, MAX_WORK, "the work needed to read the problem")


def require(amount: int, limit: int, what: str) -> None:
    if amount > limit:
        raise InputError(f"{what} is over the limit of {limit:,}")
