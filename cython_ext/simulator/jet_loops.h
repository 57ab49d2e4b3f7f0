/* The loops of a network in differential algebra, for each instruction set. Nothing here is a
 * bound. Arrays are [row][lane], and the number of lanes is a multiple of 16. */
#ifndef BYTES
#include <string.h>

/* A row that is a factor times the sum of the next `count` products of two rows. */
typedef struct {
    int row, count;
    double factor;
} sum_of_products;

/* Order 4 is the default, and has a composition of its own in up to this many variables. */
#define MOST_QUARTIC_VARIABLES 4
/* The place of a monomial among those of its degree, from its variables in rising order. */
#define PLACE2(i, j) ((i) + (j) * ((j) + 1) / 2)
#define PLACE3(i, j, k) (PLACE2(i, j) + (k) * ((k) + 1) * ((k) + 2) / 6)
#define PLACE4(i, j, k, m) (PLACE3(i, j, k) + (m) * ((m) + 1) * ((m) + 2) * ((m) + 3) / 24)

typedef struct {
    void (*load)(double *, const double *, double, long);
    void (*add)(double *, const double *, long);
    void (*scale)(double *, const double *, const double *, long, long);
    void (*multiply)(double *, const double *, long, const double *, long, long, long);
    void (*follow)(double *, const sum_of_products *, long, const int *, long);
    void (*quartic)(double *, const double *, const double *, const double *, int, long);
    void (*add_dots)(double *, const double *, const double *, long, long, long);
    void (*totals)(double *, double *, long);
} jet_loops;

#define BYTES 16
#define NAMED(name) name##_portable
#define TARGET
#include "jet_loops.h"

#ifdef __x86_64__
#define BYTES 32
#define NAMED(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#include "jet_loops.h"

#define BYTES 64
#define NAMED(name) name##_avx512
#define TARGET __attribute__((target("avx512f,fma")))
#include "jet_loops.h"
#endif

static inline const jet_loops *find_jet_loops(const char *instructions) {
#ifdef __x86_64__
    if (!strcmp(instructions, "avx512")) return &loops_avx512;
    if (!strcmp(instructions, "avx2")) return &loops_avx2;
#endif
    return &loops_portable;
}

#else
#define COUNT (long)(BYTES / sizeof(double))
#define VEC NAMED(vec)
typedef double VEC __attribute__((vector_size(BYTES), aligned(8), may_alias));
#define AT(pointer) (*(VEC *)(pointer))
#define EACH(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < (n); i++)
#define INLINE static inline __attribute__((always_inline)) TARGET
/* Goes on from lane l, for as long as N vectors fit. */
#define BLOCKS(N) for (; l + (N) * COUNT <= lanes; l += (N) * COUNT)

/* out = factor * a. */
static TARGET void NAMED(load)(double *restrict out, const double *a, double factor, long count) {
    for (long l = 0; l < count; l += 16) EACH(i, 16) out[l + i] = factor * a[l + i];
}

static TARGET void NAMED(add)(double *out, const double *a, long lanes) {
    for (long l = 0; l < lanes; l += COUNT) AT(out + l) += AT(a + l);
}

/* out[r][l] = a[r][l] * factors[l]. */
static TARGET void NAMED(scale)(double *out, const double *a, const double *factors, long rows,
                                long lanes) {
    for (long r = 0; r < rows * lanes; r += lanes)
        for (long l = 0; l < lanes; l += COUNT)
            AT(out + r + l) = AT(a + r + l) * AT(factors + l);
}

#define MULTIPLY_BLOCK(N) \
    BLOCKS(N) { \
        VEC sum[4][N] = {0}; \
        for (long j = 0; j < inner; j++) \
            EACH(r, rows) EACH(i, N) \
                sum[r][i] += a[r * stride + j] * AT(m + j * lanes + l + i * COUNT); \
        EACH(r, rows) EACH(i, N) AT(out + r * lanes + l + i * COUNT) = sum[r][i]; \
    }

INLINE void NAMED(multiply_rows)(double *out, const double *a, long stride, const double *m,
                                 const int rows, long inner, long lanes) {
    long l = 0;
    if (BYTES == 64 || rows <= 2) MULTIPLY_BLOCK(4)
    MULTIPLY_BLOCK(2)
    MULTIPLY_BLOCK(1)
}

/* out[rows][lanes] = a times m[inner][lanes]. Row r of a is at r * stride. */
static TARGET void NAMED(multiply)(double *out, const double *a, long stride, const double *m,
                                   long rows, long inner, long lanes) {
    for (; rows >= 4; rows -= 4, out += 4 * lanes, a += 4 * stride)
        NAMED(multiply_rows)(out, a, stride, m, 4, inner, lanes);
    if (rows == 3) NAMED(multiply_rows)(out, a, stride, m, 3, inner, lanes);
    if (rows == 2) NAMED(multiply_rows)(out, a, stride, m, 2, inner, lanes);
    if (rows == 1) NAMED(multiply_rows)(out, a, stride, m, 1, inner, lanes);
}

#define FOLLOW_BLOCK(N) \
    BLOCKS(N) { \
        const int *pair = pairs; \
        for (const sum_of_products *next = sums; next < sums + count; next++) { \
            VEC sum[N] = {0}; \
            for (const int *end = pair + 2 * next->count; pair < end; pair += 2) { \
                const double *x = rows + pair[0] * lanes + l, *y = rows + pair[1] * lanes + l; \
                EACH(i, N) sum[i] += AT(x + i * COUNT) * AT(y + i * COUNT); \
            } \
            double *out = rows + next->row * lanes + l, factor = next->factor; \
            EACH(i, N) AT(out + i * COUNT) = sum[i] * factor; \
        } \
    }

/* Sets some rows in turn. `pairs` has the numbers of the two rows in each product. */
static TARGET void NAMED(follow)(double *rows, const sum_of_products *sums, long count,
                                 const int *pairs, long lanes) {
    long l = 0;
    FOLLOW_BLOCK(4)
    FOLLOW_BLOCK(2)
    FOLLOW_BLOCK(1)
}

/* With u = l + q + h by degree, and f's series c, the terms of f(u) of degrees 2, 3 and 4 are
 *     c1 q + c2 l^2,   c1 h + l (2 c2 q + c3 l^2),   c2 q^2 + l (2 c2 h + l (3 c3 q + c4 l^2)).
 * Every loop but the first unrolls, so that the factors stay in registers. */
INLINE void NAMED(quartic_in)(double *restrict out, const double *series, const double *linear,
                              const double *curved, const int n, long lanes) {
    enum { MOST = MOST_QUARTIC_VARIABLES };
    const int squares = PLACE2(0, n), cubes = PLACE3(0, 0, n);
    for (long lane = 0; lane < lanes; lane += COUNT) {
#define ROW(array, row) AT(array + (row) * lanes + lane)
        VEC c1 = ROW(series, 1), c2 = ROW(series, 2), c3 = ROW(series, 3), c4 = ROW(series, 4);
        VEC l[MOST], t[PLACE2(0, MOST)], w[PLACE2(0, MOST)], s[PLACE3(0, 0, MOST)];
        EACH(i, n) l[i] = ROW(linear, i);
        EACH(j, n) EACH(i, n) if (i <= j) {
            const int at = PLACE2(i, j);
            VEC square = (i < j ? 2 : 1) * l[j] * l[i], q = ROW(curved, at);
            ROW(out, at) = c1 * q + c2 * square;
            t[at] = 2 * c2 * q + c3 * square;
            w[at] = 3 * c3 * q + c4 * square;
        }
        EACH(k, n) EACH(j, n) EACH(i, n) if (i <= j && j <= k) {
            VEC h = ROW(curved, squares + PLACE3(i, j, k)), term = c1 * h, sum = 2 * c2 * h;
#define TIMES(a, b, c) term += l[a] * t[PLACE2(b, c)], sum += l[a] * w[PLACE2(b, c)]
            TIMES(i, j, k);
            if (i < j) TIMES(j, i, k);
            if (j < k) TIMES(k, i, j);
#undef TIMES
            ROW(out, squares + PLACE3(i, j, k)) = term;
            s[PLACE3(i, j, k)] = sum;
        }
        EACH(at, squares) w[at] = ROW(curved, at), t[at] = 2 * c2 * w[at];
        EACH(m, n) EACH(k, n) EACH(j, n) EACH(i, n) if (i <= j && j <= k && k <= m) {
            VEC sum = l[i] * s[PLACE3(j, k, m)];
            if (i < j) sum += l[j] * s[PLACE3(i, k, m)];
            if (j < k) sum += l[k] * s[PLACE3(i, j, m)];
            if (k < m) sum += l[m] * s[PLACE3(i, j, k)];
#define PAIR(a, b) sum += (a == b ? 0.5 : 1) * t[a] * w[b]
            PAIR(PLACE2(i, j), PLACE2(k, m));
            if (j < k) PAIR(PLACE2(i, k), PLACE2(j, m));
            if (i < j && k < m) PAIR(PLACE2(i, m), PLACE2(j, k));
#undef PAIR
            ROW(out, squares + cubes + PLACE4(i, j, k, m)) = sum;
        }
#undef ROW
    }
}

/* The terms of f(u) past the linear ones, but without those that u's of degree 4 give. */
static TARGET void NAMED(quartic)(double *out, const double *series, const double *linear,
                                  const double *curved, int variables, long lanes) {
    if (variables == 2) NAMED(quartic_in)(out, series, linear, curved, 2, lanes);
    if (variables == 3) NAMED(quartic_in)(out, series, linear, curved, 3, lanes);
    if (variables == 4) NAMED(quartic_in)(out, series, linear, curved, 4, lanes);
}

#define DOTS_BLOCK(N) \
    for (; c + N <= columns; c += N) { \
        VEC sum[5][N]; \
        EACH(r, rows) EACH(i, N) sum[r][i] = out[r * columns + c + i]; \
        for (long l = 0; l < lanes; l += COUNT) \
            EACH(r, rows) EACH(i, N) \
                sum[r][i] += AT(a + r * lanes + l) * AT(b + (c + i) * lanes + l); \
        EACH(r, rows) EACH(i, N) out[r * columns + c + i] = sum[r][i]; \
    }

INLINE void NAMED(add_dots_of)(VEC *out, const double *a, const double *b, const int rows,
                               long columns, long lanes) {
    long c = 0;
    if (BYTES == 64 || rows == 1) DOTS_BLOCK(3)
    DOTS_BLOCK(2)
    DOTS_BLOCK(1)
}

/* Adds the scalar product of row r of a and row c of b to the total of the vector sums[r][c]. */
static TARGET void NAMED(add_dots)(double *sums, const double *a, const double *b, long rows,
                                   long columns, long lanes) {
    VEC *out = (VEC *)sums;
    for (; rows >= 5; rows -= 5, out += 5 * columns, a += 5 * lanes)
        NAMED(add_dots_of)(out, a, b, 5, columns, lanes);
    for (; rows; rows--, out += columns, a += lanes)
        NAMED(add_dots_of)(out, a, b, 1, columns, lanes);
}

/* out[i] = the total of the vector sums[i], which is then cleared. */
static TARGET void NAMED(totals)(double *out, double *sums, long count) {
    typedef double Part __attribute__((vector_size(16), aligned(8), may_alias));
    for (long i = 0; i < count; i++) {
        const Part *parts = (const Part *)((VEC *)sums + i);
        Part part = parts[0];
        EACH(j, BYTES / 16 - 1) part += parts[j + 1];
        out[i] = part[0] + part[1];
        ((VEC *)sums)[i] = (VEC){0};
    }
}

static const jet_loops NAMED(loops) = {
    NAMED(load),   NAMED(add),     NAMED(scale),    NAMED(multiply),
    NAMED(follow), NAMED(quartic), NAMED(add_dots), NAMED(totals)};

#undef BYTES
#undef NAMED
#undef TARGET
#endif
