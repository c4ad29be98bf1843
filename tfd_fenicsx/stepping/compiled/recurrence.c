/* The steps of convolution quadrature for a small model. recurrence.py describes the arguments. */

#include <stddef.h>

/* Entries that go through the history sum together, so that its loop fills the vector registers. */
#define WIDTH 8

/* One cached library may serve the unlike nodes of a cluster, so the processor is asked at load. */
#if defined(__x86_64__) && defined(__gnu_linux__)
#define FOR_EACH_PROCESSOR __attribute__((target_clones("fma", "default")))
#else
#define FOR_EACH_PROCESSOR
#endif

FOR_EACH_PROCESSOR
void recurrence(
    ptrdiff_t steps, ptrdiff_t size, ptrdiff_t width, ptrdiff_t lags, ptrdiff_t terms,
    double correction,
    const double *restrict weights,   /* lags + 1 */
    const double *restrict decays,    /* terms */
    const double *restrict factors,   /* terms */
    const double *restrict rho,       /* steps */
    const double *restrict mass,      /* size */
    const double *restrict stiffness, /* size */
    const double *restrict inverses,  /* steps x size x size, or NULL */
    const double *restrict initial,   /* size */
    double *restrict sums,            /* terms x width */
    double *restrict increments,      /* (lags + steps) x width */
    double *restrict rows,            /* steps x size: the loads, and then the states */
    double *restrict derivatives)     /* steps x size, or NULL */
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
            load[k] = x[k] + mass[k] * history[k];
        }
        if (inverses) {
            const double *inverse = inverses + n * size * size;
            for (ptrdiff_t k = 0; k < size; k++)
                x[k] = 0;
            for (ptrdiff_t j = 0; j < size; j++)
                for (ptrdiff_t k = 0; k < size; k++)
                    x[k] += load[j] * inverse[j * size + k];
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
}
