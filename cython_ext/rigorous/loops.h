/* The binary64 inner loops. kernels.h includes this once per instruction set, with LANES doubles
 * to a vector. Each output is one plain sum of products, in some order, with or without fused
 * multiply-add: all that the bound gamma(n) * sum|terms| needs. Arrays are [row][lane]. */

#define VECTOR_OF(count) __attribute__((vector_size(8 * (count)), aligned(8), may_alias))
typedef double NAMED(vec) VECTOR_OF(LANES);
typedef double NAMED(four) VECTOR_OF(4);
typedef double NAMED(two) VECTOR_OF(2);
#define VEC NAMED(vec)
#define INLINE static inline __attribute__((always_inline)) TARGET
#define EACH(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < (n); i++)
/* Goes on from lane l, for as long as N items of type T fit. */
#define BLOCKS(T, N, lanes) \
    for (; l + (N) * (long)(sizeof(T) / 8) <= (lanes); l += (N) * (sizeof(T) / 8))
/* The lanes that are left over from whole vectors, as most of a plant's are. */
#define NARROW(BLOCK, ...)                                  \
    if (LANES > 4) BLOCK(NAMED(four), __VA_ARGS__)          \
    if (LANES > 2) BLOCK(NAMED(two), __VA_ARGS__)           \
    BLOCK(double, __VA_ARGS__)
/* |x|, by clearing the sign of each double in it. */
#define MAGNITUDE(T, x)                                                         \
    ({                                                                          \
        typedef long long Bits __attribute__((vector_size(sizeof(T))));         \
        union { T value; Bits bits; } cast = {x};                               \
        cast.bits &= 0x7fffffffffffffff;                                        \
        cast.value;                                                             \
    })

#define CONVOLVE_TERM(T, N, part, p)                                   \
    EACH(i, N) {                                                       \
        T x = ((const T *)(a + left[p] * stride + l))[i];              \
        long j = right[p] * stride + l;                                \
        sum[part][i] += x * ((const T *)(b + j))[i];                   \
        if (twin) sum2[part][i] += x * ((const T *)(b2 + j))[i];       \
    }

/* N items of type T, starting at lane l, of one coefficient of a product. With `twin`, also
 * out2 = -scale * a * b2, which shares the loads of a. The terms go by turns to so many PARTS of
 * the sum, so that none waits for the one before. */
#define CONVOLVE_BLOCK(T, N, PARTS)                                    \
    BLOCKS(T, N, lanes) {                                              \
        T sum[PARTS][N] = {0}, sum2[PARTS][N] = {0};                   \
        long p = from;                                                 \
        for (; p + (PARTS) <= to; p += (PARTS))                        \
            EACH(part, PARTS) CONVOLVE_TERM(T, N, part, p + part)      \
        for (; p < to; p++) CONVOLVE_TERM(T, N, 0, p)                  \
        EACH(i, N) {                                                   \
            EACH(part, (PARTS) - 1) {                                  \
                sum[0][i] += sum[part + 1][i];                         \
                sum2[0][i] += sum2[part + 1][i];                       \
            }                                                          \
            ((T *)(out + l))[i] = sum[0][i] * scale;                   \
            if (twin) ((T *)(out2 + l))[i] = sum2[0][i] * -scale;      \
        }                                                              \
    }

INLINE void NAMED(convolve_row)(double *out, double *out2, const double *a, const double *b,
                                const double *b2, const int *left, const int *right, int from,
                                int to, long lanes, long stride, double scale, const int twin) {
    long l = 0;
    CONVOLVE_BLOCK(VEC, 4, 1)
    CONVOLVE_BLOCK(VEC, 1, 2)
    NARROW(CONVOLVE_BLOCK, 1, 4)
}

#define SHARED_TERM(part, p)                                     \
    {                                                            \
        const V x = copies[0][left[p]];                          \
        const long j = right[p];                                 \
        EACH(c, count) sum[part][c] += x * copies[c + 1][j];     \
    }

#define SHARED_COPY(E, to, row)                                    \
    {                                                              \
        E *restrict copy = (E *)(to);                              \
        const double *source = (row) + l;                          \
        if (n * sizeof(E) < sizeof(V)) memset(copy, 0, sizeof(V)); \
        for (long i = 0; i < n; i++) copy[i] = source[i];          \
    }

/* Of `convolve_shared`: n lanes from lane l on, which fit one vector of numbers of type E. */
#define SHARED_LANES(NAME, E)                                                                 \
    INLINE void NAME(void *room, const shared_product *job, const int count, long l, long n) { \
        typedef E V __attribute__((vector_size(8 * LANES), may_alias));                       \
        const int *left = job->left, *right = job->right, parts = count > 2 ? 1 : 2;          \
        const int single = sizeof(E) == 4;                                                    \
        const long rows = single ? job->rows : job->last;                                     \
        /* Each vector of singles has room of its own, where its copies are kept. */          \
        const long start = single ? l / (2 * LANES) * (count + 1) : 0;                        \
        V *copies[MOST_SHARED + 1];                                                           \
        EACH(c, count + 1) copies[c] = (V *)room + (start + c) * rows;                        \
        for (long k = job->a_kept; k < job->last; k++)                                        \
            SHARED_COPY(E, copies[0] + k, job->a + k * job->lanes)                            \
        for (long k = job->b_kept; k < (single ? job->first : job->last); k++)                \
            EACH(c, count) SHARED_COPY(E, copies[c + 1] + k, job->b[c] + k * job->stride)     \
        for (long k = job->first; k < job->last; k++) {                                       \
            V sum[2][MOST_SHARED] = {0};                                                      \
            long p = job->from[k], end = job->to[k];                                          \
            for (; p + parts <= end; p += parts) EACH(part, parts) SHARED_TERM(part, p + part) \
            if (p < end) SHARED_TERM(0, p)                                                    \
            EACH(c, count) {                                                                  \
                union { V whole; E lanes[sizeof(V) / sizeof(E)]; } total = {sum[0][c] + sum[1][c]}; \
                double *restrict out = job->out[c] + k * job->stride + l, scale = job->scale[c]; \
                for (long i = 0; i < n; i++) out[i] = total.lanes[i] * scale;                 \
            }                                                                                 \
        }                                                                                     \
    }
SHARED_LANES(NAMED(shared_doubles), double)
SHARED_LANES(NAMED(shared_singles), float)

#define SHARED_BLOCKS(NAME, WIDTH, COUNT)                                             \
    {                                                                                 \
        long l = 0;                                                                   \
        for (; l + (WIDTH) <= job->lanes; l += (WIDTH)) NAME(room, job, COUNT, l, WIDTH); \
        if (l < job->lanes) NAME(room, job, COUNT, l, (job->lanes - l) & ((WIDTH) - 1)); \
    }

/* Products that share their left factor, and so its loads. A wide layer outgrows the nearest cache,
 * but one vector of its lanes does not, so those are copied side by side first. A monomial's
 * factors never come after it, and no term may read a row that this call writes. (Such a row may be
 * copied while it holds anything.) Returns 0, with nothing done, if there is no room. */
static TARGET int NAMED(convolve_shared)(const shared_product *job) {
    if (job->singles) {
        void *room = job->singles;
        EACH(i, 2) if (job->count == i + 1) SHARED_BLOCKS(NAMED(shared_singles), 2 * LANES, i + 1)
        return job->count <= 2;
    }
    char *memory = malloc(8 * LANES * ((job->count + 1) * (size_t)job->last + 1));
    if (!memory) return 0;
    void *room = memory + (-(size_t)memory & (8 * LANES - 1));
    EACH(i, MOST_SHARED) if (job->count == i + 1) SHARED_BLOCKS(NAMED(shared_doubles), LANES, i + 1)
    free(memory);
    return 1;
}

/* out[k] = scale * sum of a[left[p]] * b[right[p]] over from[k] <= p < to[k]. With out2, no term
 * may read a row that this call writes. */
static TARGET void NAMED(convolve)(double *out, double *out2, const double *a, const double *b,
                                   const double *b2, const int *left, const int *right,
                                   const int *from, const int *to, int first, int last,
                                   long lanes, double scale) {
    if (out2 && first < last && lanes % 8 == 0 &&
        to[last - 1] - from[first] > TERMS_WORTH_A_COPY * last &&
        NAMED(convolve_shared)(&(shared_product){{out, out2}, {b, b2}, {scale, -scale}, a, left,
                                                 right, from, to, first, last, lanes, lanes, 2}))
        return;
    for (long k = first; k < last; k++) {
        if (out2)
            NAMED(convolve_row)(out + k * lanes, out2 + k * lanes, a, b, b2, left, right, from[k],
                                to[k], lanes, lanes, scale, 1);
        else if (lanes == 1)
            NAMED(convolve_row)(out + k, 0, a, b, 0, left, right, from[k], to[k], 1, 1, scale, 0);
        else
            NAMED(convolve_row)(out + k * lanes, 0, a, b, 0, left, right, from[k], to[k], lanes,
                                lanes, scale, 0);
    }
}

#define COMBINE_BLOCK(T, N)                                                                 \
    BLOCKS(T, N, lanes) for (long k = first; k < last; k++) {                               \
        T sum[N] = {0}, *row = (T *)(out + k * lanes + l);                                  \
        if (start[k] == start[k + 1]) {                                                     \
            if (fresh) EACH(i, N) row[i] = sum[i];                                          \
            continue;                                                                       \
        }                                                                                   \
        double scale = 1 / divisor[k];                                                      \
        for (long p = start[k]; p < start[k + 1]; p++)                                      \
            EACH(i, N) sum[i] += weight[p] * ((const T *)(a + index[p] * lanes + l))[i];    \
        EACH(i, N) row[i] = (fresh ? (T){0} : row[i]) + sum[i] * scale;                     \
    }

/* out[k] += (sum of weight[p] * a[index[p]] over start[k] <= p < start[k + 1]) / divisor[k].
 * If those rows of out are `fresh`, they count as zero: none is read, and all are written. */
static TARGET void NAMED(combine)(double *out, const double *a, const int *start,
                                  const int *index, const double *weight, const double *divisor,
                                  int first, int last, long lanes, int fresh) {
    long l = 0;
    COMBINE_BLOCK(VEC, 4)
    COMBINE_BLOCK(VEC, 1)
    NARROW(COMBINE_BLOCK, 1)
}

#define MULTIPLY_BLOCK(T, N)                                                       \
    BLOCKS(T, N, outer) {                                                          \
        T sum[6][N];                                                               \
        EACH(r, rows) EACH(i, N)                                                   \
            sum[r][i] = fresh ? (T){0} : ((T *)(out + r * outer + l))[i];          \
        for (long j = 0; j < inner; j++)                                           \
            EACH(r, rows) EACH(i, N)                                               \
                sum[r][i] += a[r * inner + j] * ((const T *)(m + j * outer + l))[i]; \
        EACH(r, rows) EACH(i, N) ((T *)(out + r * outer + l))[i] = sum[r][i];      \
    }

INLINE void NAMED(multiply_rows)(double *out, const double *a, const double *m, const int rows,
                                 long inner, long outer, const int fresh) {
    long l = 0;
    /* AVX-512 has registers for 24 sums. */
    if (rows <= 2 || LANES == 8) MULTIPLY_BLOCK(VEC, 4)
    MULTIPLY_BLOCK(VEC, 2)
    MULTIPLY_BLOCK(VEC, 1)
    NARROW(MULTIPLY_BLOCK, 1)
}

INLINE void NAMED(multiply_all)(double *out, const double *a, const double *m, long rows,
                                long inner, long outer, const int fresh) {
    long r = 0;
    for (; r + 6 <= rows; r += 6)
        NAMED(multiply_rows)(out + r * outer, a + r * inner, m, 6, inner, outer, fresh);
    for (; r + 2 <= rows; r += 2)
        NAMED(multiply_rows)(out + r * outer, a + r * inner, m, 2, inner, outer, fresh);
    if (r < rows) NAMED(multiply_rows)(out + r * outer, a + r * inner, m, 1, inner, outer, fresh);
}

/* out[rows][outer] += a[rows][inner] times m[inner][outer]. */
static TARGET void NAMED(multiply)(double *out, const double *a, const double *m, long rows,
                                   long inner, long outer) {
    NAMED(multiply_all)(out, a, m, rows, inner, outer, 0);
}

/* The same with = for +=. */
static TARGET void NAMED(set_product)(double *out, const double *a, const double *m, long rows,
                                      long inner, long outer) {
    NAMED(multiply_all)(out, a, m, rows, inner, outer, 1);
}

#define IMAGE_BLOCK(T, N)                                                            \
    BLOCKS(T, N, outer) {                                                            \
        T sum[4][N] = {0};                                                           \
        for (long j = 0; j < inner; j++)                                             \
            EACH(r, rows) EACH(i, N)                                                 \
                sum[r][i] += a[r * stride + j] * ((const T *)(m + j * outer + l))[i]; \
        EACH(i, N) EACH(r, rows) ((T *)(out + l))[i] += MAGNITUDE(T, sum[r][i]);     \
    }

INLINE void NAMED(add_image_rows)(double *restrict out, const double *a, long stride,
                                  const double *m, const int rows, long inner, long outer) {
    long l = 0;
    if (rows == 1 || LANES == 8) IMAGE_BLOCK(VEC, 4)
    IMAGE_BLOCK(VEC, 2)
    IMAGE_BLOCK(VEC, 1)
    NARROW(IMAGE_BLOCK, 1)
}

/* out[l] += the sum over rows of |a times m[inner][outer]|[row][l]. Row r of a is at r * stride. */
static TARGET void NAMED(add_image_magnitudes)(double *out, const double *a, long stride,
                                               const double *m, long rows, long inner,
                                               long outer) {
    long r = 0;
    for (; r + 4 <= rows; r += 4)
        NAMED(add_image_rows)(out, a + r * stride, stride, m, 4, inner, outer);
    for (; r < rows; r++) NAMED(add_image_rows)(out, a + r * stride, stride, m, 1, inner, outer);
}

#define WEIGH_BLOCK(T, N)                                                             \
    BLOCKS(T, N, lanes) {                                                             \
        T sum[N];                                                                     \
        EACH(i, N) sum[i] = ((T *)(out + l))[i];                                      \
        for (long r = 0; r < rows; r++) {                                             \
            const T *row = (const T *)(a + (index ? index[r] : r) * lanes + l);       \
            EACH(i, N) sum[i] += (weight ? weight[r] : 1) * MAGNITUDE(T, row[i]);     \
        }                                                                             \
        EACH(i, N) ((T *)(out + l))[i] = sum[i];                                      \
    }

/* out[l] += the sum over r of weight[r] |a[index[r]][l]|. With no index, the rows are in order. */
INLINE void NAMED(add_weighted)(double *out, const double *a, const int *index,
                                const double *weight, long rows, long lanes) {
    long l = 0;
    WEIGH_BLOCK(VEC, 4)
    WEIGH_BLOCK(VEC, 1)
    NARROW(WEIGH_BLOCK, 1)
}

/* out[l] += the sum over rows of |a[row][l]|. */
static TARGET void NAMED(add_magnitudes)(double *out, const double *a, long rows, long lanes) {
    NAMED(add_weighted)(out, a, 0, 0, rows, lanes);
}

/* out[l] += scale * a[l] * b[l]. */
static TARGET void NAMED(add_products)(double *restrict out, const double *a, const double *b,
                                       double scale, long lanes) {
    for (long l = 0; l < lanes; l++) out[l] += scale * (a[l] * b[l]);
}

static const loop_set NAMED(loops) = {
    NAMED(convolve), NAMED(convolve_shared), NAMED(combine), NAMED(multiply), NAMED(set_product),
    NAMED(add_image_magnitudes), NAMED(add_weighted), NAMED(add_magnitudes), NAMED(add_products)};

#undef LANES
#undef NAMED
#undef TARGET
