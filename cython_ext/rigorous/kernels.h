/* Builds loops.h for each instruction set, and chooses one at run time. */
#include <float.h>
#include <stdlib.h>
#include <string.h>

#if defined(__FAST_MATH__) || FLT_EVAL_METHOD != 0
#error "the rounding bounds need plain IEEE 754 binary64 arithmetic"
#endif

#define MOST_SHARED 4

/* For c < count: out[c][k] = scale[c] * sum of a[left[p]] * b[c][right[p]] over from[k] <= p < to[k].
 * The rows of a have `lanes` numbers, and those of b and out are `stride` apart.
 *
 * With `singles`, the factors are rounded to binary32 and summed in it, count is at most 2, and no
 * term reads b from row `first` on. The rounded copies stay in `singles`, which has room for `rows`
 * of each factor. Those of a before row `a_kept`, and of b before `b_kept`, are there already. */
typedef struct {
    double *out[MOST_SHARED];
    const double *b[MOST_SHARED];
    double scale[MOST_SHARED];
    const double *a;
    const int *left, *right, *from, *to;
    long first, last, lanes, stride;
    int count;
    void *singles;
    long rows, a_kept, b_kept;
} shared_product;

/* The room for `singles`, in doubles. Each row is padded to whole vectors of at most 16 floats. */
static inline long singles_size(const shared_product *job) {
    return (job->lanes + 15) / 16 * 8 * (job->count + 1) * job->rows;
}

typedef struct {
    void (*convolve)(double *, double *, const double *, const double *, const double *,
                     const int *, const int *, const int *, const int *, int, int, long, double);
    int (*convolve_shared)(const shared_product *);
    void (*combine)(double *, const double *, const int *, const int *, const double *,
                    const double *, int, int, long, int);
    void (*multiply)(double *, const double *, const double *, long, long, long);
    void (*set_product)(double *, const double *, const double *, long, long, long);
    void (*add_image_magnitudes)(double *, const double *, long, const double *, long, long, long);
    void (*add_weighted)(double *, const double *, const int *, const double *, long, long);
    void (*add_magnitudes)(double *, const double *, long, long);
    void (*add_products)(double *, const double *, const double *, double, long);
} loop_set;

#ifdef RIGOR_DEFINE_LOOPS
/* A product's operands are copied if it has this many terms for each of their rows. */
#define TERMS_WORTH_A_COPY 12

#define LANES 2
#define NAMED(name) name##_portable
#define TARGET
#include "loops.h"

#ifdef __x86_64__
#define LANES 4
#define NAMED(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#include "loops.h"

#define LANES 8
#define NAMED(name) name##_avx512
#define TARGET __attribute__((target("avx512f,fma")))
#include "loops.h"
#endif

/* The loops of that name, or NULL if this processor cannot run them. */
static const loop_set *find_loops(const char *name) {
#ifdef __x86_64__
    if (!strcmp(name, "avx512") && __builtin_cpu_supports("avx512f")) return &loops_avx512;
    if (!strcmp(name, "avx2") && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return &loops_avx2;
#endif
    return strcmp(name, "portable") ? NULL : &loops_portable;
}

/* Whether this thread rounds to nearest and keeps subnormal numbers. */
static int default_rounding(void) {
    volatile double one = 1, small = 0x1p-60, least = DBL_MIN, half = least / 2;
    return one + small == 1 && one - small == 1 && half * 2 == least;
}
#endif
