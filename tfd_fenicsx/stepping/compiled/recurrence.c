/* The steps of a small model. runtime/native.py puts recurrence.h and two macros before this. */

/* Entries that go through the history sum together, so that its loop fills the vector registers. */
#define WIDTH 8

/* Solves step n in place of its load x, and returns zero if it could: see newton.c. */
typedef int (*StepSolver)(void *context, ptrdiff_t n, double shift, double scale,
                          const double *history, double *x);

INLINE double dot(ptrdiff_t count, const double *restrict a, const double *restrict b)
{
    double sum = 0;
    for (ptrdiff_t k = 0; k < count; k++)
        sum += a[k] * b[k];
    return sum;
}

INLINE void add(ptrdiff_t count, double factor, const double *restrict a, double *restrict sum)
{
    for (ptrdiff_t k = 0; k < count; k++)
        sum[k] += factor * a[k];
}

/* Gaussian elimination with partial pivoting, in place. It skips zeros, so a Hessenberg matrix
   costs n^2. */
INLINE void eliminate(ptrdiff_t n, double *restrict a, double *restrict b)
{
    for (ptrdiff_t j = 0; j < n; j++) {
        ptrdiff_t pivot = j;
        for (ptrdiff_t i = j + 1; i < n; i++)
            if (fabs(a[i * n + j]) > fabs(a[pivot * n + j]))
                pivot = i;
        if (pivot != j) {
            for (ptrdiff_t k = j; k < n; k++) {
                const double held = a[j * n + k];
                a[j * n + k] = a[pivot * n + k], a[pivot * n + k] = held;
            }
            const double held = b[j];
            b[j] = b[pivot], b[pivot] = held;
        }
        for (ptrdiff_t i = j + 1; i < n; i++)
            if (a[i * n + j] != 0) {
                const double factor = -a[i * n + j] / a[j * n + j];
                add(n - j, factor, a + j * n + j, a + i * n + j);
                b[i] += factor * b[j];
            }
    }
    for (ptrdiff_t j = n - 1; j >= 0; j--)
        b[j] = (b[j] - dot(n - j - 1, a + j * n + j + 1, b + j + 1)) / a[j * n + j];
}

/* Add the past to a step's load. The increments of earlier steps lie `width` apart before `newest`. */
INLINE void add_dense_history(const Dense *d, ptrdiff_t size, ptrdiff_t width, ptrdiff_t lags,
                              double scale, const double *initial, const double *newest,
                              const double *history, double *load)
{
    for (ptrdiff_t k = 0; k < size; k++) {
        double past = scale * d->first[0] * initial[k];
        for (ptrdiff_t j = 1; j <= lags && j < 3; j++)
            past -= d->first[j] * newest[k - j * width];
        load[k] += d->storage[k] * past;
        add(size, history[k], d->mass_columns + k * size, load);
    }
}

INLINE void solve_dense(const Dense *d, ptrdiff_t size, double shift, const double *mass,
                        const double *load, double *x)
{
    if (d->inverse) {
        memset(x, 0, size * sizeof(double));
        for (ptrdiff_t k = 0; k < size; k++)
            add(size, load[k], d->inverse + k * size, x);
        return;
    }
    memcpy(d->matrix, d->stiffness, size * size * sizeof(double));
    add(size * size, shift, mass, d->matrix);
    memcpy(x, load, size * sizeof(double));
    eliminate(size, d->matrix, x);
}

/* recurrence.h describes the arguments. */
FOR_EACH_PROCESSOR
ptrdiff_t recurrence(
    ptrdiff_t steps, ptrdiff_t size, ptrdiff_t width, ptrdiff_t lags, ptrdiff_t terms,
    double correction, const double *restrict weights, const double *restrict decays,
    const double *restrict factors, const double *restrict rho, const double *restrict mass,
    const double *restrict stiffness, const double *restrict initial, double *restrict sums,
    double *restrict increments, double *restrict rows, double *restrict derivatives,
    intptr_t solver, intptr_t context, const Dense *dense)
{
    double history[width], load[size];
    for (ptrdiff_t n = 0; n < steps; n++) {
        double *newest = increments + (lags + n) * width, *x = rows + n * size;
        const double start = n ? 0.0 : correction, shift = weights[0] + rho[n];

        for (ptrdiff_t first = 0; first < width; first += WIDTH) {
            const double *oldest = newest - lags * width + first;
            double near[WIDTH] = {0}, far[WIDTH] = {0};
            for (ptrdiff_t j = 1; j <= lags; j++)
                for (int k = 0; k < WIDTH; k++)
                    near[k] += weights[j] * newest[first + k - j * width];
            for (ptrdiff_t j = 0; j < terms; j++) {
                double *sum = sums + j * width + first;
                for (int k = 0; k < WIDTH; k++) {
                    far[k] += factors[j] * sum[k];
                    sum[k] = decays[j] * sum[k] + oldest[k];
                }
            }
            for (int k = 0; k < WIDTH; k++)
                history[first + k] = near[k] + far[k];
        }

        for (ptrdiff_t k = 0; k < size; k++) {
            history[k] = (1 + start) * weights[0] * initial[k] - history[k];
            load[k] = dense ? x[k] : x[k] + mass[k] * history[k];
        }
        if (dense)
            add_dense_history(dense, size, width, lags, 1 + start, initial, newest, history, load);
        if (solver) {
            if (((StepSolver)solver)((void *)context, n, shift, 1 + start, history, x))
                return n;
        } else if (dense) {
            solve_dense(dense, size, shift, mass, load, x);
        } else {
            for (ptrdiff_t k = 0; k < size; k++)
                x[k] = load[k] / (shift * mass[k] + stiffness[k]);
        }
        if (derivatives)
            for (ptrdiff_t k = 0; k < size; k++)
                derivatives[n * size + k] = shift * x[k] - history[k];
        for (ptrdiff_t k = 0; k < size; k++) {
            x[k] -= start * initial[k];
            newest[k] = x[k] - initial[k];
        }
    }
    return steps;
}

/* One interval of one function, from `old` to `v`. The names are those of pieces.py. */
INLINE void convolve_interval(ptrdiff_t points, ptrdiff_t alive, double h, const double *restrict z,
                              const double *restrict phi, const double *restrict shape,
                              const double *restrict old, double *restrict v)
{
    const double jump = shape[0], change = shape[1], bend = shape[2];
    for (ptrdiff_t k = 0, i = points; k < alive; k++, i++) {
        const double x_re = h * z[k], x_im = h * z[i];
        const double phi1_re = 1 + x_re * phi[k] - x_im * phi[i];
        const double phi1_im = x_re * phi[i] + x_im * phi[k];
        const double exp_re = 1 + x_re * phi1_re - x_im * phi1_im;
        const double exp_im = x_re * phi1_im + x_im * phi1_re;
        v[k] = exp_re * (old[k] + jump) - exp_im * old[i]
               + (change + 4 * bend) * phi1_re - 8 * bend * phi[k];
        v[i] = exp_re * old[i] + exp_im * (old[k] + jump)
               + (change + 4 * bend) * phi1_im - 8 * bend * phi[i];
    }
    const double *inverse = z + 2 * points;
    const double slope = (change - 4 * bend) / h, curvature = -8 * bend / h / h;
    for (ptrdiff_t k = alive, i = points + alive; k < points; k++, i++) {
        const double re = inverse[k], im = inverse[i];
        v[k] = -slope * re - curvature * (re * re - im * im);
        v[i] = -slope * im - curvature * 2 * re * im;
    }
}

FOR_EACH_PROCESSOR
void convolve(ptrdiff_t intervals, ptrdiff_t functions, ptrdiff_t points, const double *z,
              const ptrdiff_t *kinds, const double *lengths, const ptrdiff_t *alive,
              const double *phi, const double *shapes, double *v)
{
    const ptrdiff_t width = 2 * points;
    for (ptrdiff_t n = 0; n < intervals; n++)
        for (ptrdiff_t row = n * functions; row < (n + 1) * functions; row++)
            convolve_interval(points, alive[kinds[n]], lengths[kinds[n]], z, phi + kinds[n] * width,
                              shapes + 3 * row, v + row * width, v + (row + functions) * width);
}
