"""What the search knows of a system before it has measured anything. `traits_of` finds it."""


cdef class Traits:
    def __init__(self, *, costs, landmarks, period, finest, moves, sampled, smooth_samples, noisy,
                 driving, has_roots, driven, averaged, most_parts, absent):
        self.costs, self.landmarks, self.horizon = costs, landmarks, landmarks[-1]
        self.period, self.finest = period, finest
        self.moves, self.sampled, self.smooth_samples = moves, sampled, smooth_samples
        self.noisy, self.driving, self.has_roots = noisy, driving, has_roots
        self.driven, self.has_network, self.averaged = driven, bool(driven), averaged
        self.most_parts, self.absent = most_parts, absent
