"""Python's `sum`, `max` and `min` of floats, without the calls. They treat a NaN as those do."""


cdef inline double sum_of(list numbers):
    cdef double number, total = 0
    for number in numbers:
        total += number
    return total


cdef inline double largest_of(list numbers, long count):
    """Of the first `count`, which is at least 1."""
    cdef long i
    cdef double most = numbers[0]
    for i in range(1, min(count, len(numbers))):
        most = max(most, <double>numbers[i])
    return most


cdef inline double smallest_of(list numbers, long count):
    cdef long i
    cdef double least = numbers[0]
    for i in range(1, min(count, len(numbers))):
        least = min(least, <double>numbers[i])
    return least
