/* Plain sines of a whole layer, which the C library takes one at a time. Nothing here is a bound. */
#pragma once
#include <math.h>
#include <string.h>

typedef void (*wave_loop)(double *, const double *, long, double);

/* out = sin(angle + shift * pi), for a shift of 0 or 1/2, to within a few units in the last place.
 * With k the nearest whole number to angle / pi + shift, that is the sine of
 * (-1)^k (angle - (k - shift) pi), which lies within pi / 2 of 0. The first loop has no branch, so
 * it vectorises. */
static inline __attribute__((always_inline)) void
waves(double *restrict out, const double *restrict angle, long count, double shift) {
    const double whole = 0x1.8p52; /* Adding it rounds to a whole number. */
    long large = 0;
    for (long i = 0; i < count; i++) {
        double k = (angle[i] * M_1_PI + shift + whole) - whole, turns = k - shift;
        double odd = fabs(k - 2 * ((0.5 * k + whole) - whole));
        /* The first two parts of pi have 33 bits each, so their products are exact. */
        double x = angle[i] - turns * 0x1.921fb544p1 - turns * 0x1.0b4611a6p-33 -
                   turns * 0x1.3198a2e037073p-68;
        double q = x * x, sum = 1 / 51090942171709440e3;
        sum = 1 / 355687428096e3 + q * (-1 / 121645100408832e3 + q * sum);
        sum = 1 / 6227020800.0 + q * (-1 / 1307674368e3 + q * sum);
        sum = 1 / 362880.0 + q * (-1 / 39916800.0 + q * sum);
        sum = -1 / 6.0 + q * (1 / 120.0 + q * (-1 / 5040.0 + q * sum));
        out[i] = (x + x * q * sum) * (1 - 2 * odd);
        large |= fabs(angle[i]) > 1e6;
    }
    for (long i = 0; large && i < count; i++) out[i] = shift ? cos(angle[i]) : sin(angle[i]);
}

#define WAVES(name, target)                                                             \
    static target void name(double *out, const double *angle, long count, double shift) { \
        waves(out, angle, count, shift);                                                \
    }

WAVES(waves_portable, )
#ifdef __x86_64__
WAVES(waves_avx2, __attribute__((target("avx2,fma"))))
WAVES(waves_avx512, __attribute__((target("avx512f,fma"))))
#endif

/* The loop for a back end's instruction set. */
static inline wave_loop find_waves(const char *instructions) {
#ifdef __x86_64__
    if (!strcmp(instructions, "avx512")) return waves_avx512;
    if (!strcmp(instructions, "avx2")) return waves_avx2;
#endif
    return waves_portable;
}
