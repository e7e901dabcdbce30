/* The safeguarded Newton iteration of a batch of cells. Each lane has its own line search. */

#define MAX_EVALUATIONS 500
#define IS_LINEAR (G_IS_LINEAR && STORAGE <= AFFINE_STORAGE)

INLINE int is_relaxed(const Task *task) { return G_BENDS_WITH_U && task->solve == RELAXED; }

typedef struct {
  vec length, short_of, beyond; /* the step length, and its bracket */
  vec first_slope;
  mask unguided; /* the slope is no guide: take the first point at which the laws are defined */
} Search;

/* Whether the step is so small that, once it is taken, only round-off is left. */
INLINE mask is_last_step(const Task *task, const Cell *cell, const State *at,
                         const Linearisation *now, vec negligible, double tolerance)
{
  vec flux = {0}, step = {0}, trace = {0};
  UNROLL(e, FLUXES) {
    flux = vmax(flux, vabs(at->flux[e]));
    step = vmax(step, vabs(now->step.flux[e]));
    trace += now->inverse[e][e];
  }
  const vec force = 8 * force_noise(cell), mass = 8 * mass_noise(cell, now, at->p);
  const vec allowed = tolerance * tolerance * now->energy + force * force * trace;
  mask small = (vabs(now->step_energy) <= allowed) | (step <= 1e-14 * flux + mass + negligible);
  if (G_USES_P) {
    const vec dp = now->step.p, conductance = vabs(now->conductance);
    small &= (dp * dp * conductance <= allowed) | (vabs(dp) <= 4 * EPSILON * vabs(at->p)) |
             (vabs(dp) * conductance <= mass + negligible);
  }
  if (STORAGE > AFFINE_STORAGE) {
    const vec linear = now->stored.value + now->stored.slope * now->step.p;
    const vec miss = vabs(stored(cell, at->p + now->step.p, 0).value - linear);
    small &= miss <= (0.1 * tolerance * tolerance + 4 * EPSILON) * flux + mass + negligible;
  }
  return small;
}

/* Bring a trial point back onto the mass balance. The nested elimination moves p alone, to the
 * inverse of C. The coupled one lets the fluxes follow p, as both do where C is too flat to invert.
 */
INLINE void balance_mass(const Task *task, const Cell *cell, const vec *outflow, vec conductance,
                         vec slope, mask wanted, State *trial)
{
  vec mass = cell->source;
  UNROLL(e, FLUXES) mass -= trial->flux[e];
  const mask alone = (slope > 1e-6 * vabs(conductance)) & -(IS_NESTED);
  const vec give = pick(alone, splat(0), vabs(conductance));
  const vec least_slope = vmax(give, 1e-9 * vabs(conductance));
  const vec p = invert_storage(cell, mass, give, least_slope, trial->p, wanted);
  trial->p = pick(wanted, p, trial->p);
  const vec rise = (mass - stored(cell, trial->p, 0).value) / conductance;
  UNROLL(e, FLUXES) trial->flux[e] += pick(wanted & ~alone, outflow[e] * rise, splat(0));
}

/* Narrow the bracket of the lanes that were turned down, and choose their next length. */
APART void search_on(Search *s, vec slope, mask defined)
{
  const vec ratio = slope / s->first_slope;
  const mask too_long = ~defined | ~(ratio > 0);
  s->beyond = pick(too_long, s->length, s->beyond);
  s->short_of = pick(too_long, s->short_of, s->length);
  /* Exact for a quadratic law, such as Forchheimer's at speed. */
  const vec guess = pick(defined & (ratio < 0), vsqrt(1 / (1 - ratio)), splat(0.25));
  const vec between = pick(s->beyond > 4 * s->short_of, vsqrt(s->beyond * s->short_of),
                           0.5 * (s->beyond + s->short_of));
  s->length = pick(s->short_of > 0, between, s->length * vmax(guess, splat(1e-20)));
}

/* The Robin condition on a facet stands for the neighbouring cell. Its resistance is m / (D - d),
 * where G ~ |u|^m, D is the diagonal of the global Jacobian, and d is this cell's share of D. So a
 * closed facet keeps its predicted flux, and a prescribed multiplier (D infinite) stays as it is.
 * D - d is capped at 2 d: a very conductive neighbour may lie in a dead end, and take no flow. */
INLINE void robin_conditions(const Task *task, int64_t first, const State *at,
                             const Linearisation *now, Robin *robin)
{
  const vec compliance = P_IS_GLOBAL ? splat(0) : 1 / (now->conductance + now->stored.slope);
  vec before = {0}, after = {0};
  UNROLL(e, MULTIPLIERS) {
    robin->predicted[e] = at->flux[e] + now->step.flux[e];
    before += at->flux[e] * at->flux[e];
    after += robin->predicted[e] * robin->predicted[e];
  }
  /* With m >= 1, a step removes over half of the flux only where the neighbours fix that flux. */
  const vec flux_exponent = field_at(&task->flux_exponent, first, 0);
  const vec collapse = vmin(vmax(0.25 * before / after, splat(1)), splat(1e4));
  const vec strength = pick(flux_exponent >= 1, flux_exponent * collapse, flux_exponent);
  LOOP(e, MULTIPLIERS) {
    const vec diagonal = gather(task->diagonal, task->slots + first * COLUMNS + e, COLUMNS, 1);
    vec inflow = {0};
    UNROLL(f, FLUXES) inflow += now->inverse[f][e];
    const vec own = vabs(now->inverse[e][e] - now->outflow[e] * compliance * inflow);
    const vec beyond = vmin(vmax(diagonal - own, 1e-6 * own), 2 * own);
    robin->resistance[e] = pick(is_finite(diagonal), strength / beyond, splat(0));
  }
}

/* Leaves the last point in `trial` and its linearisation in `now`. Returns the failures. */
INLINE mask solve_cells(Task *task, int64_t first, const Cell *cell, State *trial,
                        Linearisation *now)
{
  const int relaxed = is_relaxed(task);
  linearise(task, cell, trial, &task->at_start, 0, now);
  if (IS_LINEAR || task->solve == LINEARISED) return now->failure;

  const double tolerance = relaxed ? 3e-2 : 1e-7;
  State point = *trial, step = now->step;
  vec outflow[FLUXES], conductance = now->conductance, storage_slope = now->stored.slope;
  vec flux = {0}, per_area = {0};
  UNROLL(i, GDIM) per_area += vabs(cell->basis[0][0][i]);
  const vec negligible = task->later.speed / per_area;
  UNROLL(e, FLUXES) {
    flux = vmax(flux, vabs(point.flux[e]));
    outflow[e] = now->outflow[e];
  }
  mask failure = now->failure, trouble = (mask){0} + NOT_CONVERGED;
  mask active = (failure == 0) & ~is_last_step(task, cell, &point, now, negligible, tolerance);
  vec first_slope = slope_along(now, &step);
  Robin robin;
  if (relaxed) {
    robin_conditions(task, first, &point, now, &robin);
    UNROLL(e, MULTIPLIERS) first_slope -= robin.resistance[e] * step.flux[e] * step.flux[e];
  }
  /* A shortened step would not restore a mass balance that the start lacks. */
  const mask unbalanced = (vabs(now->mass) > 1e-6 * flux) & -(!P_IS_GLOBAL);
  Search search = {splat(1), splat(0), splat(1), first_slope, unbalanced | ~(first_slope < 0)};
  if (G_USES_P) search.unguided = ~(mask){0}; /* p goes to its place first, which changes G */

  for (int count = 0; any(active); count++) {
    if (count == MAX_EVALUATIONS) return (failure & ~active) | (trouble & active);
    UNROLL(e, FLUXES)
    trial->flux[e] = pick(active, point.flux[e] + search.length * step.flux[e], point.flux[e]);
    trial->p = pick(active, point.p + search.length * step.p, point.p);
    if (STORAGE && !P_IS_GLOBAL)
      balance_mass(task, cell, outflow, conductance, storage_slope, active, trial);
    linearise(task, cell, trial, &task->later, relaxed ? &robin : 0, now);

    const mask defined = now->failure == 0;
    const vec slope = slope_along(now, &step), bound = -0.5 * search.first_slope;
    const mask last = is_last_step(task, cell, trial, now, negligible, tolerance);
    const mask bracketed = search.short_of > 0.9 * search.beyond;
    const mask good = (slope <= bound) & ((slope >= -bound) | (search.length == 1));
    const mask stalled = (search.length < 1e-3) & -G_USES_P; /* the slope need not be monotone */
    const mask taken = active & defined & (last | good | bracketed | stalled | search.unguided);
    if (any(active & ~taken)) {
      trouble = (now->failure & ~defined) | (trouble & defined);
      search_on(&search, slope, defined);
    }
    const vec next_slope = slope_along(now, &now->step);
    search.length = pick(taken, splat(1), search.length);
    search.short_of = pick(taken, splat(0), search.short_of);
    search.first_slope = pick(taken, next_slope, search.first_slope);
    const mask unguided = ~(next_slope < 0) | -(G_USES_P && !G_BENDS_WITH_U);
    search.unguided = (taken & unguided) | (~taken & search.unguided);
    UNROLL(e, FLUXES) {
      point.flux[e] = pick(taken, trial->flux[e], point.flux[e]);
      step.flux[e] = pick(taken, now->step.flux[e], step.flux[e]);
      if (STORAGE) outflow[e] = pick(taken, now->outflow[e], outflow[e]);
    }
    point.p = pick(taken, trial->p, point.p);
    step.p = pick(taken, now->step.p, step.p);
    conductance = pick(taken, now->conductance, conductance);
    storage_slope = pick(taken, now->stored.slope, storage_slope);
    active &= ~(taken & last);
  }
  if (!relaxed) return failure;

  UNROLL(e, FLUXES) trial->flux[e] += now->step.flux[e];
  trial->p += now->step.p;
  linearise(task, cell, trial, &task->later, 0, now);
  return failure | (now->failure & (failure == 0));
}
