/* The binary64 loops of the wide flow, built for each instruction set. Each output is one plain sum
 * of products, in some order. A row's length is a multiple of 8. */
#ifndef LANES
#include <string.h>

typedef struct {
    void (*mix)(double *, long, long, const double *, const double **, long, long);
    double (*total)(const double *, long);
    void (*weigh)(double *, const double *, const double *, const double *, const double *, long);
    void (*exp8)(double *, const double *);
} row_loops;

#define LANES 2
#define NAMED(name) name##_portable
#define TARGET
#include "rows.h"

#ifdef __x86_64__
#define LANES 4
#define NAMED(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#include "rows.h"

#define LANES 8
#define NAMED(name) name##_avx512
#define TARGET __attribute__((target("avx512f,fma")))
#include "rows.h"
#endif

static inline const row_loops *find_row_loops(const char *instructions) {
#ifdef __x86_64__
    if (!strcmp(instructions, "avx512")) return &row_loops_avx512;
    if (!strcmp(instructions, "avx2")) return &row_loops_avx2;
#endif
    return &row_loops_portable;
}

#else
typedef double NAMED(reals) __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef long long NAMED(bits) __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define REALS NAMED(reals)
#define AT(pointer) (*(REALS *)(pointer))
#define ABS(x) ((REALS)((NAMED(bits))(x) & 0x7fffffffffffffff))
#define UNROLLED(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < (n); i++)

#define MIX_BLOCK(N)                                                                        \
    for (; l + (N) * LANES <= length; l += (N) * LANES) {                                   \
        REALS sum[4][N] = {0};                                                              \
        for (long j = 0; j < n; j++)                                                        \
            UNROLLED(r, count) UNROLLED(i, N)                                               \
                sum[r][i] += weights[r * n + j] * AT(rows[j] + l + i * LANES);              \
        UNROLLED(r, count) UNROLLED(i, N) AT(out + r * stride + l + i * LANES) = sum[r][i]; \
    }

static inline __attribute__((always_inline)) TARGET void
NAMED(mix_some)(double *out, long stride, const int count, const double *weights,
                const double **rows, long n, long length) {
    long l = 0;
    if (count == 1 || LANES == 8) MIX_BLOCK(4)
    MIX_BLOCK(2)
    MIX_BLOCK(1)
}

/* Row r of out, which starts at r * stride, is the sum over j < n of weights[r][j] rows[j]. */
static TARGET void NAMED(mix)(double *out, long stride, long count, const double *weights,
                              const double **rows, long n, long length) {
    long r = 0;
    for (; r + 4 <= count; r += 4)
        NAMED(mix_some)(out + r * stride, stride, 4, weights + r * n, rows, n, length);
    for (; r < count; r++)
        NAMED(mix_some)(out + r * stride, stride, 1, weights + r * n, rows, n, length);
}

/* The sum of a row's magnitudes, but for its first entry's. */
static TARGET double NAMED(total)(const double *row, long length) {
    REALS sum = ABS(AT(row));
    double all = 0;
    sum[0] = 0;
    for (long l = LANES; l < length; l += LANES) sum += ABS(AT(row + l));
    UNROLLED(i, LANES) all += sum[i];
    return all;
}

/* out = the sums of w a, |w| b and |w| c, over any number n of terms. */
static TARGET void NAMED(weigh)(double *out, const double *w, const double *a, const double *b,
                                const double *c, long n) {
    double first = 0, second = 0, third = 0;
    long j = 0;
    if (n >= 2 * LANES) {
        REALS x = {0}, y = {0}, z = {0};
        for (; j + LANES <= n; j += LANES) {
            x += AT(w + j) * AT(a + j);
            y += ABS(AT(w + j)) * AT(b + j);
            z += ABS(AT(w + j)) * AT(c + j);
        }
        UNROLLED(i, LANES) first += x[i], second += y[i], third += z[i];
    }
    for (; j < n; j++) {
        first += w[j] * a[j];
        second += __builtin_fabs(w[j]) * b[j];
        third += __builtin_fabs(w[j]) * c[j];
    }
    out[0] = first, out[1] = second, out[2] = third;
}

/* exp of eight numbers of at most 600 in size, each with a relative error below 2^-46.
 *
 * With u = 2^-53: k is a whole number near x / log 2, so k times the first 32 bits of log 2 is
 * exact. Then r = x - k log 2 is off by less than u, and |r| < 0.35. The series is cut at terms
 * below u / 16. Horner's rule on rounded coefficients puts at most 27 roundings on a term, so it is
 * off by at most 28 u exp(|r|), which is less than 57 u exp(r). The factor 2^k is exact. */
static TARGET void NAMED(exp8)(double *out, const double *x) {
    static const double terms[14] = {
        1, 1, 1 / 2., 1 / 6., 1 / 24., 1 / 120., 1 / 720., 1 / 5040., 1 / 40320., 1 / 362880.,
        1 / 3628800., 1 / 39916800., 1 / 479001600., 1 / 6227020800.};
    const double whole = 0x1.8p52; /* Adding it leaves the nearest whole number in the last bits. */
    for (int l = 0; l < 8; l += LANES) {
        REALS shifted = AT(x + l) * 0x1.71547652b82fep0 + whole, k = shifted - whole, sum = {0};
        REALS r = (AT(x + l) - k * 0x1.62e42feep-1) - k * 0x1.a39ef35793c76p-33;
        _Pragma("GCC unroll 14") for (int i = 13; i >= 0; i--) sum = sum * r + terms[i];
        AT(out + l) = sum * (REALS)((((NAMED(bits))shifted + 1023) & 2047) << 52);
    }
}

static const row_loops NAMED(row_loops) = {NAMED(mix), NAMED(total), NAMED(weigh), NAMED(exp8)};

#undef LANES
#undef NAMED
#undef TARGET
#endif
