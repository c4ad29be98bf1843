/* The Kalman filter and its smoother, one reading at a time. kalman.py has the equations.

   Each pass works on one matrix with a row for each state: first a covariance (P or N), and then a
   vector (a or r) for each column of data. Both parts are padded to whole vectors of the processor,
   so that every operation is a sum of multiples of rows. */

#define LANES 4
typedef double Vector __attribute__((vector_size(LANES * sizeof(double)), aligned(sizeof(double))));
#define VECTOR(address) (*(Vector *)(address))

/* What the filter has forgotten decays to subnormal numbers, on which x86 is a hundred times slower.
   So a pass rounds them to zero, and then restores the processor's mode. */
#ifdef __SSE2__
#include <xmmintrin.h>
#define FLUSH_TO_ZERO 0x8040
#define BEGIN_PASS const unsigned mode = _mm_getcsr(); _mm_setcsr(mode | FLUSH_TO_ZERO)
#define END_PASS _mm_setcsr(mode)
#else
#define BEGIN_PASS
#define END_PASS
#endif

INLINE ptrdiff_t padded(ptrdiff_t count) { return (count + LANES - 1) / LANES * LANES; }

/* sum += factor * row, over `length` entries. */
INLINE void add(ptrdiff_t length, double factor, const double *row, double *sum)
{
    for (ptrdiff_t k = 0; k < length; k += LANES)
        VECTOR(sum + k) += factor * VECTOR(row + k);
}

/* Row i of `out` becomes the sum over j < count of factors[i skip + j step] times row j of `in`.
   Rows lie `stride` apart. Up to LANES `outputs` share each load, since loads limit the speed. */
INLINE void product(ptrdiff_t outputs, ptrdiff_t count, const double *factors, ptrdiff_t skip,
                    ptrdiff_t step, const double *in, ptrdiff_t stride, ptrdiff_t length, double *out)
{
    ptrdiff_t k = 0;
    for (; k + LANES < length; k += 2 * LANES) { /* two sums at once hide the latency of each */
        Vector first[LANES] = {0}, second[LANES] = {0};
        for (ptrdiff_t j = 0; j < count; j++)
            for (ptrdiff_t i = 0; i < outputs; i++) {
                first[i] += factors[i * skip + j * step] * VECTOR(in + j * stride + k);
                second[i] += factors[i * skip + j * step] * VECTOR(in + j * stride + k + LANES);
            }
        for (ptrdiff_t i = 0; i < outputs; i++) {
            VECTOR(out + i * stride + k) = first[i];
            VECTOR(out + i * stride + k + LANES) = second[i];
        }
    }
    if (k < length) {
        Vector last[LANES] = {0};
        for (ptrdiff_t j = 0; j < count; j++)
            for (ptrdiff_t i = 0; i < outputs; i++)
                last[i] += factors[i * skip + j * step] * VECTOR(in + j * stride + k);
        for (ptrdiff_t i = 0; i < outputs; i++)
            VECTOR(out + i * stride + k) = last[i];
    }
}

/* out = the sum of the first `count` rows of `matrix`, times these factors. */
INLINE void combine(ptrdiff_t count, const double *factors, const double *matrix, ptrdiff_t stride,
                    double *out)
{
    product(1, count, factors, 0, 1, matrix, stride, stride, out);
}

/* out = T in, or T' in if `back`, for the transition T into node n. */
INLINE void multiply(const System *s, ptrdiff_t n, int back, const double *in, ptrdiff_t stride,
                     ptrdiff_t length, double *out)
{
    const ptrdiff_t body = s->body, driven = body + s->curves;
    const double *dense = s->transitions + (n - 1) * body * driven;
    const ptrdiff_t outputs = back ? driven : body, count = back ? body : driven;
    const ptrdiff_t skip = back ? 1 : driven, step = back ? driven : 1;
    ptrdiff_t i = 0;
    for (; i + LANES <= outputs; i += LANES)
        product(LANES, count, dense + i * skip, skip, step, in, stride, length, out + i * stride);
    for (; i < outputs; i++)
        product(1, count, dense + i * skip, skip, step, in, stride, length, out + i * stride);
    memset(out + outputs * stride, 0, (s->size - outputs) * stride * sizeof(double));
    for (const ptrdiff_t *entry = s->pattern; entry < s->pattern + 3 * s->entries; entry += 3)
        add(length, s->coefficients[entry[2] * s->nodes + n], in + entry[!back] * stride,
            out + entry[back] * stride);
}

/* [P a] becomes [T P T', T a], or the same with T' if `back`. `work` holds two such matrices. */
INLINE void transform(const System *s, ptrdiff_t n, int back, double *matrix, ptrdiff_t stride,
                      double *work)
{
    const ptrdiff_t size = s->size, width = padded(size);
    double *transposed = work + width * stride;
    multiply(s, n, back, matrix, stride, stride, work);
    for (ptrdiff_t i = 0; i < size; i++)
        for (ptrdiff_t j = 0; j < width; j += LANES) {
            const double *column = work + j * stride + i;
            VECTOR(transposed + i * stride + j) =
                (Vector){column[0], column[stride], column[2 * stride], column[3 * stride]};
        }
    multiply(s, n, back, transposed, stride, width, matrix);
    for (ptrdiff_t i = 0; i < size; i++)
        for (ptrdiff_t k = width; k < stride; k += LANES)
            VECTOR(matrix + i * stride + k) = VECTOR(work + i * stride + k);
    /* No reading would remove an asymmetry from rounding, and a walk of order 3 would amplify it.
       It grows slowly, so every eighth node is enough. */
    for (ptrdiff_t i = 1; n % 8 == 0 && i < size; i++)
        for (ptrdiff_t j = 0; j < i; j++)
            matrix[i * stride + j] = matrix[j * stride + i];
}

INLINE double dot(ptrdiff_t count, const double *a, const double *b)
{
    double sum = 0;
    for (ptrdiff_t k = 0; k < count; k++)
        sum += a[k] * b[k];
    return sum;
}

/* `start` is size x columns. `data` is readings x columns, and becomes the whitened innovations.
   `means` receives the filtered curves, as nodes x curves x columns. Not zero if memory ran out. */
FOR_EACH_PROCESSOR
int filter(const System *s, ptrdiff_t columns, const double *start, double *data, double *means)
{
    const ptrdiff_t size = s->size, body = s->body, driven = body + s->curves;
    const ptrdiff_t width = padded(size), stride = width + padded(columns);
    double *matrix = calloc((3 * width + 1) * stride, sizeof(double));
    if (!matrix)
        return 1;
    double *work = matrix + size * stride, *seen = work + 2 * width * stride;
    for (ptrdiff_t j = 0; j < size; j++)
        memcpy(matrix + j * stride + width, start + j * columns, columns * sizeof(double));
    BEGIN_PASS;
    for (ptrdiff_t n = 0, next = 0; n < s->nodes; n++) {
        if (n)
            transform(s, n, 0, matrix, stride, work);
        for (ptrdiff_t j = body; j < size; j++)
            matrix[j * stride + j] += s->shocks[(j - body) * s->nodes + n];
        for (; next < s->readings && s->node[s->sequence[next]] == n; next++) {
            const ptrdiff_t i = s->sequence[next], colour = s->colour[i];
            const double *row = s->rows + i * driven;
            combine(driven, row, matrix, stride, seen); /* h' [P a] */
            if (colour >= 0)
                add(stride, s->amplitudes[i], matrix + colour * stride, seen);
            double spread = dot(driven, row, seen);
            if (colour >= 0)
                spread += s->amplitudes[i] * seen[colour];
            const double precision = 1 / (s->variances[i] + (spread > 0 ? spread : 0));
            s->weights[i] = sqrt(precision);
            for (ptrdiff_t c = 0; c < columns; c++) {
                seen[width + c] -= data[i * columns + c];
                data[i * columns + c] = -s->weights[i] * seen[width + c];
            }
            for (ptrdiff_t j = 0; j < size; j++) {
                s->gains[i * size + j] = precision * seen[j];
                add(stride, -precision * seen[j], seen, matrix + j * stride);
            }
        }
        for (ptrdiff_t k = 0; k < s->curves; k++) {
            const double *row = matrix + (body + k) * stride;
            for (ptrdiff_t j = 0; j < size; j++)
                s->covariances[(n * s->curves + k) * size + j] = row[j];
            for (ptrdiff_t c = 0; c < columns; c++)
                means[(n * s->curves + k) * columns + c] = row[width + c];
        }
    }
    END_PASS;
    free(matrix);
    return 0;
}

/* After `filter`. The `innovations` become the smoothing errors u, and `means` the smoothed curves.
   It also gives the curves' `variances`, each reading's D as `precisions`, and for the states in
   `watch` the entries of r (nodes x watched x columns) and of the diagonal of N. */
FOR_EACH_PROCESSOR
int smooth(const System *s, ptrdiff_t columns, double *innovations, double *means,
           double *variances, double *precisions, ptrdiff_t watched, const ptrdiff_t *watch,
           double *pulls, double *information)
{
    const ptrdiff_t size = s->size, body = s->body, driven = body + s->curves;
    const ptrdiff_t width = padded(size), stride = width + padded(columns);
    double *matrix = calloc((3 * width + 3) * stride, sizeof(double));
    if (!matrix)
        return 1;
    double *work = matrix + size * stride, *seen = work + 2 * width * stride;
    double *row = seen + stride, *change = row + stride;
    BEGIN_PASS;
    for (ptrdiff_t n = s->nodes - 1, next = s->readings - 1; n >= 0; n--) {
        for (ptrdiff_t k = 0; k < s->curves; k++) {
            const ptrdiff_t at = n * s->curves + k;
            const double *covariance = s->covariances + at * size;
            combine(size, covariance, matrix, stride, seen);
            variances[at] = covariance[body + k] - dot(size, covariance, seen);
            for (ptrdiff_t c = 0; c < columns; c++)
                means[at * columns + c] += seen[width + c];
        }
        for (; next >= 0 && s->node[s->sequence[next]] == n; next--) {
            const ptrdiff_t i = s->sequence[next];
            const double *gain = s->gains + i * size, weight = s->weights[i];
            for (ptrdiff_t j = 0; j < size; j++)
                row[j] = j < driven ? s->rows[i * driven + j] : j == s->colour[i] ? s->amplitudes[i] : 0;
            combine(size, gain, matrix, stride, seen); /* k' [N r] */
            precisions[i] = weight * weight + dot(size, gain, seen);
            for (ptrdiff_t j = 0; j < size; j++)
                change[j] = precisions[i] * row[j] - seen[j];
            for (ptrdiff_t c = 0; c < columns; c++) {
                change[width + c] = weight * innovations[i * columns + c] - seen[width + c];
                innovations[i * columns + c] = change[width + c];
            }
            for (ptrdiff_t j = 0; j < size; j++) {
                add(stride, row[j], change, matrix + j * stride);
                add(width, -seen[j], row, matrix + j * stride);
            }
        }
        for (ptrdiff_t w = 0; w < watched; w++) {
            const double *state = matrix + watch[w] * stride;
            information[n * watched + w] = state[watch[w]];
            for (ptrdiff_t c = 0; c < columns; c++)
                pulls[(n * watched + w) * columns + c] = state[width + c];
        }
        if (n)
            transform(s, n, 1, matrix, stride, work);
    }
    END_PASS;
    free(matrix);
    return 0;
}

/* The readings for given curves, of shape nodes x curves. It uses only the body's part of `s`. */
void respond(const System *s, const double *curves, double *readings)
{
    const ptrdiff_t body = s->body, driven = body + s->curves;
    double state[driven], advanced[driven];
    memset(advanced, 0, sizeof advanced);
    BEGIN_PASS;
    for (ptrdiff_t n = 0, next = 0; n < s->nodes; n++) {
        for (ptrdiff_t i = 0; n && i < body; i++)
            advanced[i] = dot(driven, s->transitions + ((n - 1) * body + i) * driven, state);
        memcpy(state, advanced, body * sizeof(double));
        memcpy(state + body, curves + n * s->curves, s->curves * sizeof(double));
        for (; next < s->readings && s->node[s->sequence[next]] == n; next++)
            readings[s->sequence[next]] = dot(driven, s->rows + s->sequence[next] * driven, state);
    }
    END_PASS;
}
