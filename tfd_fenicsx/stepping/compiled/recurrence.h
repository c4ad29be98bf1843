/* The steps of a small model. recurrence.py describes the arguments. */

typedef struct {
    double first[3];            /* the weights of the first derivative */
    const double *mass_columns; /* size x size */
    const double *stiffness;    /* size x size, by rows, with first[0] storage on its diagonal */
    const double *storage;      /* size */
    double *matrix;             /* work: size x size */
    const double *inverse;      /* size x size, by columns, if every step has this one; or NULL */
} Dense;

/* It returns the number of steps that it could take. */
ptrdiff_t recurrence(
    ptrdiff_t steps, ptrdiff_t size, ptrdiff_t width, ptrdiff_t lags, ptrdiff_t terms,
    double correction,
    const double *weights,   /* lags + 1 */
    const double *decays,    /* terms */
    const double *factors,   /* terms */
    const double *rho,       /* steps */
    const double *mass,      /* size; with `dense`, size x size by rows */
    const double *stiffness, /* size; unused with `dense` */
    const double *initial,   /* size */
    double *sums,            /* terms x width */
    double *increments,      /* (lags + steps) x width */
    double *rows,            /* steps x size: the loads, and then the states */
    double *derivatives,     /* steps x size, or NULL */
    intptr_t solver,         /* the address of a function that solves each step, or 0 */
    intptr_t context,
    const Dense *dense);     /* or NULL */

/* Advance v over some intervals, as in pieces.py. A complex array has its real parts first. */
void convolve(
    ptrdiff_t intervals, ptrdiff_t functions, ptrdiff_t points,
    const double *z,        /* 4 x points: z, and 1/z */
    const ptrdiff_t *kinds, /* intervals: the index of each one's length */
    const double *lengths,  /* kinds */
    const ptrdiff_t *alive, /* kinds: the points at which exp(z h) is above rounding */
    const double *phi,      /* kinds x 2 x points: phi_2(z h) */
    const double *shapes,   /* intervals x functions x 3: J, d and c */
    double *v);             /* (1 + intervals) x functions x 2 x points, with the first row given */
