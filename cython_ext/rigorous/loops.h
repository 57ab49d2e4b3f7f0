/* The binary64 inner loops. kernels.h includes this once per instruction set, with LANES doubles
 * to a vector. Each output is one plain sum of products, in some order, with or without fused
 * multiply-add: all that the bound gamma(n) * sum|terms| needs. Arrays are [row][lane]. */

typedef double NAMED(vec) __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define VEC NAMED(vec)
#define INLINE static inline __attribute__((always_inline)) TARGET
#define EACH(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < (n); i++)

/* N items of type T, starting at lane l, of one coefficient of a product. With `twin`, also
 * out2 = -scale * a * b2, which shares the loads of a. */
#define CONVOLVE_BLOCK(T, N)                                                       \
    for (; l + (N) * (long)(sizeof(T) / 8) <= lanes; l += (N) * (sizeof(T) / 8)) { \
        T sum[N] = {0}, sum2[N] = {0};                                             \
        for (int p = from; p < to; p++) {                                          \
            const T *x = (const T *)(a + left[p] * lanes + l);                     \
            long j = right[p] * lanes + l;                                         \
            EACH(i, N) {                                                           \
                sum[i] += x[i] * ((const T *)(b + j))[i];                          \
                if (twin) sum2[i] += x[i] * ((const T *)(b2 + j))[i];              \
            }                                                                      \
        }                                                                          \
        EACH(i, N) {                                                               \
            ((T *)(out + l))[i] = sum[i] * scale;                                  \
            if (twin) ((T *)(out2 + l))[i] = sum2[i] * -scale;                     \
        }                                                                          \
    }

INLINE void NAMED(convolve_row)(double *out, double *out2, const double *a, const double *b,
                                const double *b2, const int *left, const int *right, int from,
                                int to, long lanes, double scale, const int twin) {
    long l = 0;
    CONVOLVE_BLOCK(VEC, 4)
    CONVOLVE_BLOCK(VEC, 1)
    CONVOLVE_BLOCK(double, 2)
    CONVOLVE_BLOCK(double, 1)
}

/* out[k] = scale * sum of a[left[p]] * b[right[p]] over from[k] <= p < to[k]. */
static TARGET void NAMED(convolve)(double *out, double *out2, const double *a, const double *b,
                                   const double *b2, const int *left, const int *right,
                                   const int *from, const int *to, int first, int last,
                                   long lanes, double scale) {
    for (int k = first; k < last; k++) {
        if (out2)
            NAMED(convolve_row)(out + k * lanes, out2 + k * lanes, a, b, b2, left, right, from[k],
                                to[k], lanes, scale, 1);
        else
            NAMED(convolve_row)(out + k * lanes, 0, a, b, 0, left, right, from[k], to[k], lanes,
                                scale, 0);
    }
}

#define COMBINE_BLOCK(T, N)                                                             \
    for (; l + (N) * (long)(sizeof(T) / 8) <= lanes; l += (N) * (sizeof(T) / 8)) {      \
        T sum[N] = {0};                                                                 \
        for (int p = start[k]; p < start[k + 1]; p++)                                   \
            EACH(i, N) sum[i] += weight[p] * ((const T *)(a + index[p] * lanes + l))[i]; \
        EACH(i, N) ((T *)(out + k * lanes + l))[i] += sum[i] * scale;                   \
    }

/* out[k] += (sum of weight[p] * a[index[p]] over start[k] <= p < start[k + 1]) / divisor[k]. */
static TARGET void NAMED(combine)(double *out, const double *a, const int *start,
                                  const int *index, const double *weight, const double *divisor,
                                  int first, int last, long lanes) {
    for (int k = first; k < last; k++) {
        long l = 0;
        double scale = 1 / divisor[k];
        if (start[k] == start[k + 1]) continue;
        COMBINE_BLOCK(VEC, 4)
        COMBINE_BLOCK(VEC, 1)
        COMBINE_BLOCK(double, 1)
    }
}

#define MULTIPLY_BLOCK(T, N)                                                       \
    for (; l + (N) * (long)(sizeof(T) / 8) <= outer; l += (N) * (sizeof(T) / 8)) { \
        T sum[6][N];                                                               \
        EACH(r, rows) EACH(i, N) sum[r][i] = ((T *)(out + r * outer + l))[i];      \
        for (long j = 0; j < inner; j++)                                           \
            EACH(r, rows) EACH(i, N)                                               \
                sum[r][i] += a[r * inner + j] * ((const T *)(m + j * outer + l))[i]; \
        EACH(r, rows) EACH(i, N) ((T *)(out + r * outer + l))[i] = sum[r][i];      \
    }

INLINE void NAMED(multiply_rows)(double *out, const double *a, const double *m, const int rows,
                                 long inner, long outer) {
    long l = 0;
    /* AVX-512 has registers for 24 sums. */
    if (rows <= 2 || LANES == 8) MULTIPLY_BLOCK(VEC, 4)
    MULTIPLY_BLOCK(VEC, 2)
    MULTIPLY_BLOCK(VEC, 1)
    MULTIPLY_BLOCK(double, 2)
    MULTIPLY_BLOCK(double, 1)
}

/* out[rows][outer] += a[rows][inner] times m[inner][outer]. */
static TARGET void NAMED(multiply)(double *out, const double *a, const double *m, long rows,
                                   long inner, long outer) {
    long r = 0;
    for (; r + 6 <= rows; r += 6)
        NAMED(multiply_rows)(out + r * outer, a + r * inner, m, 6, inner, outer);
    for (; r + 2 <= rows; r += 2)
        NAMED(multiply_rows)(out + r * outer, a + r * inner, m, 2, inner, outer);
    if (r < rows) NAMED(multiply_rows)(out + r * outer, a + r * inner, m, 1, inner, outer);
}

/* out[l] += the sum over rows of |a[row][l]|. */
static TARGET void NAMED(add_magnitudes)(double *restrict out, const double *restrict a, long rows,
                                         long lanes) {
    for (long r = 0; r < rows; r++)
        for (long l = 0; l < lanes; l++) out[l] += __builtin_fabs(a[r * lanes + l]);
}

/* out[l] += scale * a[l] * b[l]. */
static TARGET void NAMED(add_products)(double *restrict out, const double *a, const double *b,
                                       double scale, long lanes) {
    for (long l = 0; l < lanes; l++) out[l] += scale * (a[l] * b[l]);
}

static const loop_set NAMED(loops) = {NAMED(convolve), NAMED(combine), NAMED(multiply),
                                      NAMED(add_magnitudes), NAMED(add_products)};

#undef LANES
#undef NAMED
#undef TARGET
