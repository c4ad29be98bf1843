/* A linear Gaussian state-space model, and the results of its passes. kalman.py describes both. */

typedef struct {
    ptrdiff_t nodes, body, curves, size, entries, readings;
    const double *transitions;  /* (nodes - 1) x body x (body + curves) */
    const ptrdiff_t *pattern;   /* entries x 3: the row, the column and the coefficient */
    const double *coefficients; /* coefficients x nodes */
    const double *shocks;       /* (size - body) x nodes */
    const ptrdiff_t *sequence;  /* the readings in the order of their nodes */
    const ptrdiff_t *node;      /* readings */
    const double *rows;         /* readings x (body + curves) */
    const double *variances;    /* readings */
    const ptrdiff_t *colour;    /* readings: the state that holds the correlated noise, or -1 */
    const double *amplitudes;   /* readings: the factor of that state */
    double *weights;            /* readings: one over the innovation's standard deviation */
    double *gains;              /* readings x size */
    double *covariances;        /* nodes x curves x size: the filtered ones, with each curve */
} System;

int filter(const System *s, ptrdiff_t columns, const double *start, double *data, double *means);
int smooth(const System *s, ptrdiff_t columns, double *innovations, double *means,
           double *variances, double *precisions, ptrdiff_t watched, const ptrdiff_t *watch,
           double *pulls, double *information);
void respond(const System *s, const double *curves, double *readings);
