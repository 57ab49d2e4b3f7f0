cdef class Traits:
    cdef readonly object costs
    cdef readonly list landmarks
    cdef readonly double horizon
    # The time between samples, or else the horizon.
    cdef readonly double period
    # Below this tolerance, rounding outweighs truncation.
    cdef readonly double finest
    # Whether any state moves between samples, and whether the states are mapped at samples.
    cdef readonly bint moves, sampled
    # Whether those maps are smooth.
    cdef readonly bint smooth_samples
    # Whether the flow has errors that no tolerance removes, and the disturbances in its field.
    cdef readonly bint noisy
    cdef readonly frozenset driving
    cdef readonly bint has_roots
    # The states whose rates come through a network. If there are any, steps are dear, and each
    # guesses its states by extrapolating the last one.
    cdef readonly list driven
    cdef readonly bint has_network
    # Whether truncation in smooth layers makes most of the error. Then the aid `MEAN` pays.
    cdef readonly bint averaged
    # The most parts that a certificate allows a step, and a weight that is past every order that it
    # allows, and so leaves a variable out.
    cdef readonly long most_parts, absent
