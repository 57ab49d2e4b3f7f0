/* The loops of a network in differential algebra, for each instruction set and in both binary64 and
 * binary32. Nothing here is a bound. Arrays are [row][lane], and the number of lanes is a multiple
 * of 16. */
#ifndef BYTES
#include <string.h>

/* A row that is a factor times the sum of the next `count` products of two rows. */
typedef struct {
    int row, count;
    double factor;
} sum_of_products;

typedef struct {
    long size; /* Of a number, in bytes. */
    void (*load)(void *, const double *, double, long);
    void (*add)(void *, const void *, long);
    void (*scale)(void *, const void *, const void *, long, long);
    void (*multiply)(void *, const void *, long, const void *, long, long, long);
    void (*follow)(void *, const sum_of_products *, long, const int *, long);
    void (*add_dots)(void *, const void *, const void *, long, long, long);
    void (*totals)(double *, void *, long);
} jet_loops;

#define BYTES 16
#define FOR_SET(name) name##_portable
#define TARGET
#include "jet_loops.h"

#ifdef __x86_64__
#define BYTES 32
#define FOR_SET(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#include "jet_loops.h"

#define BYTES 64
#define FOR_SET(name) name##_avx512
#define TARGET __attribute__((target("avx512f,fma")))
#include "jet_loops.h"
#endif

static inline const jet_loops *find_jet_loops(const char *instructions, int single) {
#ifdef __x86_64__
    if (!strcmp(instructions, "avx512")) return single ? &loops32_avx512 : &loops64_avx512;
    if (!strcmp(instructions, "avx2")) return single ? &loops32_avx2 : &loops64_avx2;
#endif
    return single ? &loops32_portable : &loops64_portable;
}

#elif !defined(REAL)
#define REAL double
#define NAMED(name) FOR_SET(name##64)
#include "jet_loops.h"
#define REAL float
#define NAMED(name) FOR_SET(name##32)
#include "jet_loops.h"
#undef BYTES
#undef FOR_SET
#undef TARGET

#else
#define COUNT (long)(BYTES / sizeof(REAL))
#define VEC NAMED(vec)
typedef REAL VEC __attribute__((vector_size(BYTES), aligned(4), may_alias));
#define AT(pointer) (*(VEC *)(pointer))
#define EACH(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < (n); i++)
#define INLINE static inline __attribute__((always_inline)) TARGET
/* Goes on from lane l, for as long as N vectors fit. */
#define BLOCKS(N) for (; l + (N) * COUNT <= lanes; l += (N) * COUNT)

/* out = factor * a. */
static TARGET void NAMED(load)(void *restrict out, const double *a, double factor, long count) {
    for (long l = 0; l < count; l += 16) EACH(i, 16) ((REAL *)out)[l + i] = factor * a[l + i];
}

static TARGET void NAMED(add)(void *out, const void *a, long lanes) {
    for (long l = 0; l < lanes; l += COUNT) AT((REAL *)out + l) += AT((REAL *)a + l);
}

/* out[r][l] = a[r][l] * factors[l]. */
static TARGET void NAMED(scale)(void *out, const void *a, const void *factors, long rows,
                                long lanes) {
    for (long r = 0; r < rows * lanes; r += lanes)
        for (long l = 0; l < lanes; l += COUNT)
            AT((REAL *)out + r + l) = AT((REAL *)a + r + l) * AT((REAL *)factors + l);
}

#define MULTIPLY_BLOCK(N)                                                      \
    BLOCKS(N) {                                                                \
        VEC sum[4][N] = {0};                                                   \
        for (long j = 0; j < inner; j++)                                       \
            EACH(r, rows) EACH(i, N)                                           \
                sum[r][i] += a[r * stride + j] * AT(m + j * lanes + l + i * COUNT); \
        EACH(r, rows) EACH(i, N) AT(out + r * lanes + l + i * COUNT) = sum[r][i]; \
    }

INLINE void NAMED(multiply_rows)(REAL *out, const REAL *a, long stride, const REAL *m,
                                 const int rows, long inner, long lanes) {
    long l = 0;
    if (BYTES == 64 || rows <= 2) MULTIPLY_BLOCK(4)
    MULTIPLY_BLOCK(2)
    MULTIPLY_BLOCK(1)
}

/* out[rows][lanes] = a times m[inner][lanes]. Row r of a is at r * stride. */
static TARGET void NAMED(multiply)(void *result, const void *left, long stride, const void *m,
                                   long rows, long inner, long lanes) {
    REAL *out = result;
    const REAL *a = left;
    for (; rows >= 4; rows -= 4, out += 4 * lanes, a += 4 * stride)
        NAMED(multiply_rows)(out, a, stride, m, 4, inner, lanes);
    if (rows == 3) NAMED(multiply_rows)(out, a, stride, m, 3, inner, lanes);
    if (rows == 2) NAMED(multiply_rows)(out, a, stride, m, 2, inner, lanes);
    if (rows == 1) NAMED(multiply_rows)(out, a, stride, m, 1, inner, lanes);
}

#define FOLLOW_BLOCK(N)                                                              \
    BLOCKS(N) {                                                                      \
        const int *pair = pairs;                                                     \
        for (const sum_of_products *next = sums; next < sums + count; next++) {      \
            VEC sum[N] = {0};                                                        \
            for (const int *end = pair + 2 * next->count; pair < end; pair += 2) {   \
                const REAL *x = rows + pair[0] * lanes + l, *y = rows + pair[1] * lanes + l; \
                EACH(i, N) sum[i] += AT(x + i * COUNT) * AT(y + i * COUNT);          \
            }                                                                        \
            REAL *out = rows + next->row * lanes + l, factor = next->factor;         \
            EACH(i, N) AT(out + i * COUNT) = sum[i] * factor;                        \
        }                                                                            \
    }

/* Sets some rows in turn. `pairs` has the numbers of the two rows in each product. */
static TARGET void NAMED(follow)(void *table, const sum_of_products *sums, long count,
                                 const int *pairs, long lanes) {
    REAL *rows = table;
    long l = 0;
    FOLLOW_BLOCK(4)
    FOLLOW_BLOCK(2)
    FOLLOW_BLOCK(1)
}

INLINE void NAMED(add_dots_of)(VEC *out, const REAL *a, const REAL *b, const int rows,
                               long columns, long lanes) {
    for (long c = 0; c < columns; c++) {
        VEC sum[5];
        EACH(r, rows) sum[r] = out[r * columns + c];
        for (long l = 0; l < lanes; l += COUNT)
            EACH(r, rows) sum[r] += AT(a + r * lanes + l) * AT(b + c * lanes + l);
        EACH(r, rows) out[r * columns + c] = sum[r];
    }
}

/* Adds the scalar product of row r of a and row c of b to the total of the vector sums[r][c]. */
static TARGET void NAMED(add_dots)(void *sums, const void *left, const void *b, long rows,
                                   long columns, long lanes) {
    VEC *out = sums;
    const REAL *a = left;
    for (; rows >= 5; rows -= 5, out += 5 * columns, a += 5 * lanes)
        NAMED(add_dots_of)(out, a, b, 5, columns, lanes);
    for (; rows; rows--, out += columns, a += lanes)
        NAMED(add_dots_of)(out, a, b, 1, columns, lanes);
}

/* out[i] = the total of the vector sums[i], which is then cleared. */
static TARGET void NAMED(totals)(double *out, void *sums, long count) {
    typedef REAL Part __attribute__((vector_size(16), aligned(4), may_alias));
    for (long i = 0; i < count; i++) {
        const Part *parts = (const Part *)((VEC *)sums + i);
        Part part = parts[0];
        EACH(j, BYTES / 16 - 1) part += parts[j + 1];
        REAL total = part[0];
        EACH(j, (int)(16 / sizeof(REAL)) - 1) total += part[j + 1];
        out[i] = total;
        ((VEC *)sums)[i] = (VEC){0};
    }
}

static const jet_loops NAMED(loops) = {
    sizeof(REAL),    NAMED(load),   NAMED(add),      NAMED(scale),
    NAMED(multiply), NAMED(follow), NAMED(add_dots), NAMED(totals)};

#undef REAL
#undef NAMED
#endif
