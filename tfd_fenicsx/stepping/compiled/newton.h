/* Newton's method for a small model. terms.py describes the terms, and newton.py packs them. */

/* What the coefficient at a point multiplies. */
#define ONE 0
#define STATE 1
#define DIFFERENCES 2
#define DERIVATIVE 3
#define RELAXATION 4

#define SOLVED 0
#define NOT_CONVERGED 1
#define NOT_FINITE 2
#define OUTGROWN 3
#define RAISED 4

/* Inside, states are in the banded order. A point's window is a run of consecutive entries. */
typedef struct {
    ptrdiff_t size, sensors, points, band;
    const ptrdiff_t *order;         /* size: the entry of a state at each banded place */
    const ptrdiff_t *kinds;         /* points */
    const ptrdiff_t *nonlinear;     /* points: whether the coefficient depends on u */
    const ptrdiff_t *firsts;        /* points: the first entry of each window */
    const ptrdiff_t *starts;        /* points + 1: where each window is in `values` and `operands` */
    const double *values, *operands;
    const ptrdiff_t *effect_starts; /* points + 1 */
    const ptrdiff_t *effect_rows;   /* ascending for each point, so the sensors come last */
    const double *effects;
    const double *scales, *references, *bounds; /* points; a coefficient must exceed its bound */
    const double *volumes;                      /* size */
    double *u, *g;                              /* points x 2: at the state, and a little beyond */
    double *matrix;                             /* size x (3 band + 1) */
    ptrdiff_t *pivots;                          /* size */
    double *work;                               /* 7 x size */
    int (*coefficients)(double time);           /* from u to g; not zero if it raised */
    ptrdiff_t faulty;                           /* the last point with an invalid g, or -1 */
    double faulty_u;
} Terms;

typedef struct {
    double time, shift, storage_shift, pull, last_step;
} Stage;

/* Uniform steps. The arrays that follow the steps have a row for each step of this call. */
typedef struct {
    Terms *terms;
    double first[3];        /* the weights of the first derivative */
    double last_step;
    const double *initial;  /* size */
    double *recent;         /* 3 x size: the last states, the newest first */
    ptrdiff_t taken;
    const double *times, *pulls;
    double *readings;       /* steps x sensors */
    int status;
} Run;

int evaluate(Terms *s, double time, const double *x);
int newton(Terms *s, const Stage *stage, const double *load, const double *history, double *x);
void solve_tangent(Terms *s, double *load);
void apply_mass(Terms *s, const double *x, double *product);
void read_sensors(Terms *s, double pull, const double *x, const double *derivative, double *readings);
int uniform_step(void *run, ptrdiff_t n, double shift, double scale, const double *history, double *x);
