# The fields of `StepTuning` that compiled code reads. tuning.py says what each one means.
cdef struct Dials:
    double negligible, noticeable, far, vanishing, least_gain, step_tolerance, least_leeway
    long patience, most_traced_axes
    double growth, caution, least_retake, most_retake, power_discount, part_foldings, most_sweep
    double shortest_step, most_error, brink
    long first_steps, retries, steps_per_reading, many_steps, most_steps, lingering_steps
    double tilt_gain, most_tilt, tilt_damping
    long length_bits, tilt_bits, fine_tilt_bits, few_kinks
    double error_price, fastest_growth
    long first_order, most_order, most_time_order, most_terms, low_monomials, slope_monomials
    long network_slope_order, averaged_slope_monomials, most_weakness, probe_width


cdef Dials TUNING
# Keeps a divisor, or the argument of a logarithm, from being 0.
cdef double TINY
