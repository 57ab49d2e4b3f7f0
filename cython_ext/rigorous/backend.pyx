"""The coefficient interface, and its binary64 implementation.

A back end stores exact numbers and rounds its results. It accounts for that in one of two ways. It
adds the error to the output's lane, or it leaves the caller to add `rounding(n)` times the sum of
the terms' magnitudes, for results that are n operations deep. Callers allow for both.
"""
import os

from flint import arb

cimport cython
from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from libc.limits cimport LONG_MAX
from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy, memset

from rigor.kernels.rigorous.space cimport Map
from rigor.kernels.rigorous.upward cimport gamma, up

from rigor.kernels.rigorous.precision import WorkingPrecision


cdef extern from "kernels.h":
    const loop_set* find_loops(const char* name)
    int default_rounding()
    long singles_size(const shared_product* job)


cdef extern from *:
    """
    #ifdef __SANITIZE_ADDRESS__
    #include <sanitizer/asan_interface.h>
    #define SPARE_LINES 0
    #else
    #define SPARE_LINES 512
    #define ASAN_POISON_MEMORY_REGION(start, bytes)
    #define ASAN_UNPOISON_MEMORY_REGION(start, bytes)
    #endif
    """
    # So many lines of each small size are kept for use again. That would blind the sanitizer.
    const long SPARE_LINES
    # The sanitizer would take the header and the padding for part of an array.
    void forbid "ASAN_POISON_MEMORY_REGION"(const void* start, size_t size)
    void permit "ASAN_UNPOISON_MEMORY_REGION"(const void* start, size_t size)


# Fewer lanes than this would leave most of a vector idle, in a product that copies its factors.
cdef long WIDE = 8

cdef enum:
    # Memory is handed out in whole cache lines of so many doubles.
    LINE = 8
    # Memory of fewer lines than this is used again: a step asks for thousands of small arrays.
    SMALL = 128

# It lies just before the memory that it describes.
cdef struct Header:
    void* allocation
    long lines
    Header* next

# Released memory by size, at most 4 MB. Nothing here lets go of the GIL, so no other thread, and no
# fork, sees a list in mid-change.
cdef Header* spare[SMALL]
cdef long spare_lines[SMALL]

cdef double SINE_TERMS[9]
cdef double COSINE_TERMS[9]
factorial = 1
for power in range(18):
    factorial *= max(power, 1)
    if power % 2:
        SINE_TERMS[power // 2] = (-1) ** (power // 2) / factorial
    else:
        COSINE_TERMS[power // 2] = (-1) ** (power // 2) / factorial


def instruction_sets():
    """The builds of the kernels that this processor can run, fastest first."""
    return [name for name in ("avx512", "avx2", "portable") if find_loops(name.encode()) != NULL]


def require_default_rounding():
    if not default_rounding():
        raise RuntimeError(
            "the processor is set to flush subnormal numbers to zero or not to round to nearest, "
            "probably by a library built with fast-math; rigor's bounds would not hold")


cdef double* reserve(long count) except NULL:
    """Room for at least count + 1 doubles, from the start of a cache line. It is not cleared."""
    if not 0 <= count < LONG_MAX // 16:  # Its size in bytes must not wrap round.
        raise MemoryError
    cdef long lines = count // LINE + 1
    cdef Header* header = spare[lines] if lines < SMALL else NULL
    if header != NULL:
        spare[lines] = header.next
        spare_lines[lines] -= lines
        return <double*>(header + 1)
    cdef size_t size = (lines + 1) * LINE * sizeof(double) + sizeof(Header)
    cdef void* allocation = PyMem_RawMalloc(size)
    if allocation == NULL:
        raise MemoryError
    header = <Header*>((<size_t>allocation + sizeof(Header) + 63) & ~<size_t>63) - 1
    header.allocation, header.lines = allocation, lines
    forbid(allocation, size)
    permit(header + 1, (count + 1) * sizeof(double))
    return <double*>(header + 1)


cdef void release(double* memory) noexcept:
    if memory == NULL:
        return
    cdef Header* header = <Header*>memory - 1
    permit(header, sizeof(Header))
    if header.lines < SMALL and spare_lines[header.lines] < SPARE_LINES:
        header.next, spare[header.lines] = spare[header.lines], header
        spare_lines[header.lines] += header.lines
    else:
        PyMem_RawFree(header.allocation)


@cython.final
@cython.freelist(64)
cdef class Array:
    """Scratch doubles."""

    def __dealloc__(self):
        release(self.data)


cdef Array unset(long count):
    """The caller must write each entry before it is read."""
    cdef Array array = Array.__new__(Array)
    array.data, array.length = reserve(count), count
    return array


cdef Array zeros(long count):
    cdef Array array = unset(count)
    memset(array.data, 0, (count + 1) * sizeof(double))
    return array


cdef Array array_of(numbers):
    """A copy of a list of floats, or of a NumPy vector."""
    cdef list entries = numbers if type(numbers) is list else numbers.tolist()
    cdef Array array = zeros(len(entries))
    for i in range(array.length):
        array.data[i] = entries[i]
    return array


cdef list list_of(const double* data, long count):
    return [data[i] for i in range(count)]


@cython.no_gc
cdef class Block:
    """Numbers laid out as [row][lane], and a bound for each lane's error.

    `values` are the numbers themselves, or under Arb their nearest doubles beside `balls`.
    """

    cdef int allocate(self, Backend backend, long rows, long lanes, long spare_rows,
                      bint cleared=True) except -1:
        """All zero. Unless it is `cleared`, the caller must write every one of the `values`."""
        cdef long count = (rows + 1 + spare_rows) * lanes, first = 0 if cleared else rows * lanes
        self.values = reserve(count)
        self.backend, self.rows, self.lanes, self.written = backend, rows, lanes, rows
        self.error = self.values + rows * lanes
        memset(self.values + first, 0, (count - first) * sizeof(double))
        return backend.prepare(self)

    cdef void clear_to(self, long row) noexcept:
        """Write the zeros that the rows before this one stand for."""
        if self.written < row:
            memset(self.values + self.written * self.lanes, 0,
                   (row - self.written) * self.lanes * sizeof(double))
            self.written = row

    cdef bint opens(self, long first, long last) noexcept:
        """Whether these rows are all unwritten. If so, the caller must now write all of them."""
        self.clear_to(first)
        if self.written == first:
            self.written = last
            return True
        self.clear_to(last)
        return False

    def __dealloc__(self):
        release(self.values)


@cython.final
cdef class Singles:
    """The binary32 copies of one series' factors, which each degree leaves for the next."""


cdef shared_product product_of(Block a, Pairs pairs, int first, int last, long stride) noexcept:
    """With no right factors yet."""
    cdef shared_product job
    job.a, job.lanes, job.stride, job.first, job.last = a.values, a.lanes, stride, first, last
    job.left, job.right, job.begin, job.end = pairs.left, pairs.right, pairs.begin, pairs.end
    job.count, job.singles, job.rows, job.a_kept, job.b_kept = 0, NULL, a.rows, 0, 0
    return job


cdef void add_factor(shared_product* job, double* out, const double* b, double scale) noexcept:
    job.out[job.count], job.b[job.count], job.scale[job.count] = out, b, scale
    job.count += 1


cdef double magnitude(ball) except? -1:
    """A bound on an Arb ball. `float` rounds the exact upper end to a neighbouring double."""
    return up(float(ball.abs_upper())) if ball.is_finite() else INFINITY


cdef class Backend:
    """Binary64 coefficients. Its kernels leave their rounding error to the caller."""

    def __init__(self, instructions=None):
        require_default_rounding()
        self.name, self.precision = "binary64", 53
        self.instructions = instructions or os.environ.get("RIGOR_KERNELS") or instruction_sets()[0]
        self.loops = find_loops(self.instructions.encode())
        if self.loops == NULL:
            raise ValueError(f"this processor has no {self.instructions!r} kernels; "
                             f"choose from {', '.join(instruction_sets())}")

    cdef double rounding(self, long operations) noexcept:
        return gamma(operations)

    cdef int prepare(self, Block block) except -1:
        return 0

    cdef object get(self, Block block, long index):
        """The stored number, as an exact Arb ball."""
        return arb(block.values[index])

    cdef int put(self, Block block, long index, ball) except -1:
        """Store a number near an Arb ball, and add the distance to the lane's error."""
        self.set(block, index, float(ball))
        cdef long lane = index % block.lanes
        block.error[lane] = up(block.error[lane] + magnitude(ball - self.get(block, index)))
        return 0

    cdef int set(self, Block block, long index, double value) except -1:
        block.values[index] = value
        return 0

    cdef int copy(self, Block out, long to, Block a, long start, long count) except -1:
        memcpy(out.values + to, a.values + start, count * sizeof(double))
        return 0

    cdef int add(self, Block out, Block a, int sign) except -1:
        """out += sign * a."""
        cdef long i
        for i in range(out.rows * out.lanes):
            out.values[i] += sign * a.values[i]
        return 0

    cdef int convolve(self, Block out, Block a, Block b, Pairs pairs, int first, int last,
                      int divisor, Block twin, Block twin_b) except -1:
        """Set rows of out to those of a * b / divisor, and of twin to -a * twin_b / divisor."""
        cdef bint both = twin is not None
        out.opens(first, last)
        if both:
            twin.opens(first, last)
        self.loops.convolve(
            out.values, twin.values if both else NULL, a.values, b.values,
            twin_b.values if both else NULL, pairs.left, pairs.right, pairs.begin, pairs.end,
            first, last, out.lanes, 1.0 / divisor)
        return 0

    cdef bint convolve_single(self, Block out, Block a, Block b, Pairs pairs, int first, int last,
                              int divisor, Block twin, Block twin_b, Singles kept) except -1:
        """As `convolve`, but the factors are rounded to binary32 and summed in it, which the caller
        must allow for. False, if it has done nothing.

        The terms may read a's rows before `last`, and the right factors' before `first`. Those rows
        are `kept`, so they must not change between the calls that share it.
        """
        if a.lanes < WIDE:
            return False
        cdef shared_product job = product_of(a, pairs, first, last, a.lanes)
        add_factor(&job, out.values, b.values, 1.0 / divisor)
        out.opens(first, last)
        if twin is not None:
            add_factor(&job, twin.values, twin_b.values, -1.0 / divisor)
            twin.opens(first, last)
        if kept.copies is None:
            kept.copies = unset(singles_size(&job))
        job.singles, job.a_kept, job.b_kept = kept.copies.data, kept.left_rows, kept.right_rows
        kept.left_rows, kept.right_rows = last, first
        return self.loops.convolve_shared(&job)

    cdef bint convolve_each(self, Block out, Block a, Block b, Pairs pairs) noexcept:
        """Set out to a times each group of b's lanes. False, if it has left that to `convolve`."""
        cdef shared_product job = product_of(a, pairs, 0, out.rows, out.lanes)
        cdef long lane = 0
        if a.lanes < WIDE:
            return False
        while lane < out.lanes:
            add_factor(&job, out.values + lane, b.values + lane, 1)
            lane += a.lanes
            if job.count == MOST_SHARED or lane == out.lanes:
                if not self.loops.convolve_shared(&job):
                    return False
                job.count = 0
        return True

    cdef int combine(self, Block out, Block a, Map map, int first, int last) except -1:
        """Add rows of map(a) to out."""
        if map.index.shape[0]:
            self.loops.combine(out.values, a.values, &map.start[0], &map.index[0], &map.weight[0],
                               &map.divisor[0], first, last, out.lanes, out.opens(first, last))
        out.clear_to(last)
        return 0

    cdef int multiply(self, Block out, Block a, Block matrix, int first, int last) except -1:
        """Add rows of a times the matrix to out, for each group of matrix.rows lanes."""
        loop = self.loops.set_product if out.opens(first, last) else self.loops.multiply
        loop(out.values + first * out.lanes, a.values + first * a.lanes, matrix.values,
             (last - first) * (a.lanes // matrix.rows), matrix.rows, matrix.lanes)
        return 0

    cdef int apply(self, function, Block out, Block a) except -1:
        """Set row 0 of out to a function of row 0 of a, which Arb evaluates."""
        cdef long lane
        with WorkingPrecision(self.precision + 16):
            for lane in range(a.lanes):
                self.put(out, lane, function(self.get(a, lane)))
        return 0

    cdef int sine(self, Block sine, Block cosine, Block a) except -1:
        """As `apply` for sin and cos, with an error of at most 2^-48 for |x| <= 2^19.

        k is a whole number near 2x/pi, so k times the first 33 bits of pi/2 is exact. Then
        r = x - k pi/2 is off by at most 2^-52 + 2^-66, and |r| < 0.79. The series are cut at terms
        below 2^-58. Horner's rule on rounded coefficients and a rounded r^2 puts at most 3i + 3
        roundings on term i, which comes to less than 6 * 2^-53 over all terms.
        """
        cdef long lane, k
        cdef int i
        cdef double r, s, c
        for lane in range(a.lanes):
            if not fabs(a.values[lane]) <= 2.0 ** 19:
                self.apply(arb.sin, sine, a)
                return self.apply(arb.cos, cosine, a)
        for lane in range(a.lanes):
            r = a.values[lane]
            k = <long>(r * 0.6366197723675814 + (0.5 if r > 0 else -0.5))
            r = (r - k * 1.5707963267341256) - k * 6.077100506506192e-11
            s = c = 0
            for i in range(8, -1, -1):
                s = s * (r * r) + SINE_TERMS[i]
                c = c * (r * r) + COSINE_TERMS[i]
            s *= r
            if k & 1:
                s, c = c, -s
            if k & 2:
                s, c = -s, -c
            sine.values[lane], cosine.values[lane] = s, c
            sine.error[lane] = cosine.error[lane] = 2.0 ** -48
        return 0
