/* Newton's method for a small model. runtime/native.py puts newton.h and two macros before this. */

#define MOST_EVALUATIONS 60
/* A forward difference over this share of u is right to about as many digits. */
#define DIFFERENCE 1e-7
/* Near u = 0 the difference is taken as for this share of the largest u. */
#define SMALL_U 1e-3
/* Rounding may keep a step of this relative size from shrinking. */
#define STAGNANT 1e-7

INLINE ptrdiff_t least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }

/* The product of a point's window with x - level. */
INLINE double windowed(const Terms *s, const double *rows, ptrdiff_t p, const double *x, double level)
{
    const double *row = rows + s->starts[p], *entries = x + s->firsts[p];
    double sum = 0;
    for (ptrdiff_t k = 0; k < s->starts[p + 1] - s->starts[p]; k++)
        sum += row[k] * (entries[k] - level);
    return sum;
}

INLINE double operand(const Terms *s, ptrdiff_t p, double pull, const double *x, const double *derivative)
{
    switch (s->kinds[p]) {
    case ONE: return 1;
    case STATE: return windowed(s, s->operands, p, x, 0);
    case DIFFERENCES: return windowed(s, s->operands, p, x, x[s->firsts[p]]);
    case DERIVATIVE: return windowed(s, s->operands, p, derivative, 0);
    default: return windowed(s, s->operands, p, derivative, 0) - pull;
    }
}

INLINE double coefficient(const Terms *s, ptrdiff_t p)
{
    return s->scales[p] * (s->g[2 * p] - s->references[p]);
}

INLINE double slope(const Terms *s, ptrdiff_t p)
{
    return s->scales[p] * (s->g[2 * p + 1] - s->g[2 * p]) / (s->u[2 * p + 1] - s->u[2 * p]);
}

/* The largest absolute value, or NaN if there is one. */
INLINE double largest(ptrdiff_t count, const double *x)
{
    double norm = 0, sum = 0;
    for (ptrdiff_t k = 0; k < count; k++) {
        norm = fabs(x[k]) > norm ? fabs(x[k]) : norm;
        sum += x[k];
    }
    return isfinite(sum) ? norm : NAN;
}

INLINE double *to_banded(const Terms *s, const double *x, ptrdiff_t slot)
{
    double *banded = s->work + slot * s->size;
    for (ptrdiff_t k = 0; k < s->size; k++)
        banded[k] = x[s->order[k]];
    return banded;
}

INLINE void from_banded(const Terms *s, const double *banded, double *x)
{
    for (ptrdiff_t k = 0; k < s->size; k++)
        x[s->order[k]] = banded[k];
}

/* Row i of the matrix, to be indexed by columns from i - band to i + 2 band. */
INLINE double *row_of(const Terms *s, ptrdiff_t i)
{
    return s->matrix + 3 * s->band * i + s->band;
}

/* Bring u and g to a banded state. */
INLINE int update(Terms *s, double time, const double *x)
{
    double size = 0;
    for (ptrdiff_t p = 0; p < s->points; p++)
        if (s->nonlinear[p]) {
            s->u[2 * p] = windowed(s, s->values, p, x, 0);
            size = fabs(s->u[2 * p]) > size ? fabs(s->u[2 * p]) : size;
        }
    const double small = size ? SMALL_U * size : SMALL_U;
    for (ptrdiff_t p = 0; p < s->points; p++)
        s->u[2 * p + 1] = s->u[2 * p] + DIFFERENCE * (fabs(s->u[2 * p]) + small);
    if (s->coefficients(time))
        return RAISED;
    for (ptrdiff_t p = 0; p < s->points; p++) {
        if (s->scales[p] && !(s->g[2 * p] > s->bounds[p] && s->g[2 * p] < INFINITY)) {
            s->faulty = p;
            s->faulty_u = s->u[2 * p];
            return NOT_FINITE;
        }
        if (!isfinite(s->g[2 * p + 1])) /* u is at the upper end of the coefficient's domain */
            s->g[2 * p + 1] = s->g[2 * p];
    }
    return SOLVED;
}

INLINE void assemble_residual(const Terms *s, const Stage *stage, const double *load, const double *x,
                              const double *derivative, double *residual)
{
    for (ptrdiff_t k = 0; k < s->size; k++)
        residual[k] = load[k] - stage->storage_shift * s->volumes[k] * x[k];
    for (ptrdiff_t p = 0; p < s->points; p++) {
        if (!s->scales[p])
            continue;
        const double value = coefficient(s, p) * operand(s, p, stage->pull, x, derivative);
        for (ptrdiff_t e = s->effect_starts[p]; e < s->effect_starts[p + 1]; e++)
            if (s->effect_rows[e] < s->size)
                residual[s->effect_rows[e]] += s->effects[e] * value;
    }
}

/* Minus the residual's derivative by the state. */
INLINE void assemble_jacobian(const Terms *s, const Stage *stage, const double *x, const double *derivative)
{
    memset(s->matrix, 0, s->size * (3 * s->band + 1) * sizeof(double));
    for (ptrdiff_t k = 0; k < s->size; k++)
        row_of(s, k)[k] = stage->storage_shift * s->volumes[k];
    for (ptrdiff_t p = 0; p < s->points; p++) {
        if (!s->scales[p])
            continue;
        const ptrdiff_t width = s->starts[p + 1] - s->starts[p];
        const double *restrict values = s->values + s->starts[p];
        const double *restrict operands = s->operands + s->starts[p];
        const double by_value = s->nonlinear[p] ? slope(s, p) * operand(s, p, stage->pull, x, derivative) : 0;
        const double by_operand = coefficient(s, p) * (s->kinds[p] >= DERIVATIVE ? stage->shift : 1);
        for (ptrdiff_t e = s->effect_starts[p]; e < s->effect_starts[p + 1]; e++) {
            if (s->effect_rows[e] >= s->size)
                break;
            double *restrict row = row_of(s, s->effect_rows[e]) + s->firsts[p];
            const double a = s->effects[e] * by_value, b = s->effects[e] * by_operand;
            for (ptrdiff_t k = 0; k < width; k++)
                row[k] -= a * values[k] + b * operands[k];
        }
    }
}

/* Banded LU with partial pivoting, in place. It returns whether the determinant is positive. */
INLINE int factorise(const Terms *s)
{
    int positive = 1;
    ptrdiff_t reach = 0; /* the last column that a row has been exchanged into */
    for (ptrdiff_t j = 0; j < s->size; j++) {
        const ptrdiff_t bottom = least(j + s->band, s->size - 1);
        ptrdiff_t pivot = j;
        for (ptrdiff_t i = j + 1; i <= bottom; i++)
            if (fabs(row_of(s, i)[j]) > fabs(row_of(s, pivot)[j]))
                pivot = i;
        s->pivots[j] = pivot;
        if (pivot + s->band > reach)
            reach = least(pivot + s->band, s->size - 1);
        double *restrict top = row_of(s, j);
        for (ptrdiff_t k = j; pivot != j && k <= reach; k++) {
            const double held = top[k];
            top[k] = row_of(s, pivot)[k];
            row_of(s, pivot)[k] = held;
        }
        positive ^= (pivot != j) ^ (top[j] < 0);
        top[j] = 1 / top[j];
        for (ptrdiff_t i = j + 1; i <= bottom; i++) {
            double *restrict row = row_of(s, i);
            const double factor = row[j] *= top[j];
            for (ptrdiff_t k = j + 1; factor && k <= reach; k++)
                row[k] -= factor * top[k];
        }
    }
    return positive;
}

INLINE void substitute(const Terms *s, double *b)
{
    for (ptrdiff_t j = 0; j < s->size; j++) {
        const double held = b[s->pivots[j]];
        b[s->pivots[j]] = b[j];
        b[j] = held;
        for (ptrdiff_t i = j + 1; i <= least(j + s->band, s->size - 1); i++)
            b[i] -= row_of(s, i)[j] * held;
    }
    for (ptrdiff_t j = s->size - 1; j >= 0; j--) {
        const double *row = row_of(s, j);
        double sum = b[j];
        for (ptrdiff_t k = least(j + 2 * s->band, s->size - 1); k > j; k--)
            sum -= row[k] * b[k];
        b[j] = sum * row[j];
    }
}

/* Damped Newton's method from the guess in x, with Deuflhard's natural monotonicity test: a step
   is halved until the correction that its own matrix gives at its end is clearly shorter. */
FOR_EACH_PROCESSOR
int newton(Terms *s, const Stage *stage, const double *given_load, const double *given_history, double *guess)
{
    const ptrdiff_t size = s->size;
    double *x = to_banded(s, guess, 0);
    const double *load = to_banded(s, given_load, 1), *history = to_banded(s, given_history, 2);
    double *derivative = s->work + 3 * size, *residual = s->work + 4 * size;
    double *step = s->work + 5 * size, *correction = s->work + 6 * size;
    double length = INFINITY; /* of the last step, before it was halved */
    double share = 1;         /* of that step, which is being tried */
    int positive = 1;
    s->faulty = -1;
    for (int evaluation = 0; evaluation < MOST_EVALUATIONS; evaluation++) {
        const int status = update(s, stage->time, x);
        if (status == RAISED || (status && !evaluation))
            return status;
        for (ptrdiff_t k = 0; k < size; k++)
            derivative[k] = stage->shift * x[k] - history[k];
        assemble_residual(s, stage, load, x, derivative, residual);
        const double scale = largest(size, x);
        double left = NAN;
        if (evaluation && !status) {
            memcpy(correction, residual, size * sizeof(double));
            substitute(s, correction);
            left = largest(size, correction);
        }
        const int shrinks = left <= (1 - share / 4) * length;
        const int stagnates = !shrinks && length <= STAGNANT * scale && left <= STAGNANT * scale;
        if (evaluation && !shrinks && !stagnates) {
            share /= 2;
            for (ptrdiff_t k = 0; k < size; k++)
                x[k] -= step[k] /= 2;
            continue;
        }
        int converged = left <= stage->last_step * scale || stagnates;
        if (converged) {
            memcpy(step, correction, size * sizeof(double));
        } else {
            assemble_jacobian(s, stage, x, derivative);
            positive = factorise(s);
            memcpy(step, residual, size * sizeof(double));
            substitute(s, step);
            length = largest(size, step);
            share = 1;
            if (isnan(length))
                return NOT_FINITE;
            converged = length <= stage->last_step * scale;
        }
        for (ptrdiff_t k = 0; k < size; k++)
            x[k] += step[k];
        if (converged) {
            from_banded(s, x, guess);
            return positive ? SOLVED : OUTGROWN;
        }
    }
    return NOT_CONVERGED;
}

/* Bring the coefficients to a state, without a solve. */
int evaluate(Terms *s, double time, const double *x)
{
    s->faulty = -1;
    return update(s, time, to_banded(s, x, 0));
}

/* Overwrite a load by its solution with the last Jacobian. */
void solve_tangent(Terms *s, double *load)
{
    double *banded = to_banded(s, load, 0);
    substitute(s, banded);
    from_banded(s, banded, load);
}

/* The product with the mass matrix, at the last coefficients. */
void apply_mass(Terms *s, const double *given, double *product)
{
    const double *x = to_banded(s, given, 0);
    double *sum = memset(s->work + s->size, 0, s->size * sizeof(double));
    for (ptrdiff_t p = 0; p < s->points; p++) {
        if (s->kinds[p] < DERIVATIVE || !s->scales[p])
            continue;
        const double value = coefficient(s, p) * windowed(s, s->operands, p, x, 0);
        for (ptrdiff_t e = s->effect_starts[p]; e < s->effect_starts[p + 1]; e++)
            if (s->effect_rows[e] < s->size)
                sum[s->effect_rows[e]] -= s->effects[e] * value;
    }
    from_banded(s, sum, product);
}

/* The sensors' rows of the terms. Each coefficient follows its tangent from the last evaluation. */
void read_sensors(Terms *s, double pull, const double *state, const double *time_derivative, double *readings)
{
    const double *x = to_banded(s, state, 0), *derivative = to_banded(s, time_derivative, 1);
    memset(readings, 0, s->sensors * sizeof(double));
    for (ptrdiff_t p = 0; p < s->points; p++) {
        ptrdiff_t e = s->effect_starts[p + 1] - 1;
        if (e < s->effect_starts[p] || s->effect_rows[e] < s->size || !s->scales[p])
            continue;
        double value = coefficient(s, p);
        if (s->nonlinear[p])
            value += slope(s, p) * (windowed(s, s->values, p, x, 0) - s->u[2 * p]);
        value *= operand(s, p, pull, x, derivative);
        for (; e >= s->effect_starts[p] && s->effect_rows[e] >= s->size; e--)
            readings[s->effect_rows[e] - s->size] += s->effects[e] * value;
    }
}

/* Step n of `recurrence`, from the load in x. A corrected first step solves for `scale` times a
   state: see uniform.py. */
int uniform_step(void *context, ptrdiff_t n, double shift, double scale, const double *scaled_history, double *x)
{
    Run *run = context;
    Terms *s = run->terms;
    const ptrdiff_t size = s->size;
    const Stage stage = {run->times[n], shift, run->first[0], run->pulls[n], run->last_step};
    double *last = run->recent, *second = last + size, *third = second + size;
    double load[size], history[size];
    for (ptrdiff_t k = 0; k < size; k++) {
        history[k] = scaled_history[k] / scale;
        load[k] = x[k] / scale;
        x[k] = 3 * (last[k] - second[k]) + third[k];
    }
    for (ptrdiff_t b = 0; b < size; b++) {
        const ptrdiff_t k = s->order[b];
        const double start = run->initial[k];
        const double past = run->first[1] * (last[k] - start) + run->first[2] * (second[k] - start);
        load[k] += s->volumes[b] * (run->first[0] * start - past);
    }
    /* The parabola through the last states is the first guess, unless it follows the start. */
    run->status = run->taken > 3 ? newton(s, &stage, load, history, x) : NOT_CONVERGED;
    if (run->status && run->status != RAISED) {
        memcpy(x, last, size * sizeof(double));
        run->status = newton(s, &stage, load, history, x);
    }
    if (run->status)
        return run->status;
    memmove(second, last, 2 * size * sizeof(double));
    for (ptrdiff_t k = 0; k < size; k++) {
        x[k] *= scale;
        last[k] = x[k] - (scale - 1) * run->initial[k];
        history[k] = shift * x[k] - scaled_history[k];
    }
    read_sensors(s, stage.pull, last, history, run->readings + n * s->sensors);
    run->taken++;
    return SOLVED;
}
