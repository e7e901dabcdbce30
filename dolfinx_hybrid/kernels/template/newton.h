/* The safeguarded Newton iteration of a batch of cells. Each lane has its own line search. */

#define MAX_EVALUATIONS 500
#define MOST_CHANGE 20.0
/* Whether trial points are brought back onto the mass balance, and not left to Newton's method. */
#define BALANCES (!P_IS_GLOBAL && STORAGE > (PRESSURES == 1 ? NO_STORAGE : AFFINE_STORAGE))

INLINE int is_relaxed(const Task *task)
{
  return (G_BENDS_WITH_U || RELAXES_BY_ONE_STEP) && task->solve == RELAXED;
}

/* Whether the step is so small that, once it is taken, only round-off is left. */
INLINE mask is_last_step(const Cell *cell, const State *at, const Linearisation *now,
                         vec negligible, double tolerance)
{
  const vec flux = largest(FLUXES, at->flux), step = largest(FLUXES, now->step.flux);
  const vec force = 8 * force_noise(cell), mass = 8 * mass_noise(cell, &now->stored, at->p);
  const vec allowed =
      tolerance * tolerance * now->energy + force * force * absolute_trace(FLUXES, now->inverse);
  mask small = (vabs(now->step_energy) <= allowed) | (step <= 1e-14 * flux + mass + negligible);
  if (G_USES_P) {
    const vec dp = largest(PRESSURES, now->step.p), p = largest(PRESSURES, at->p);
    const vec conductance = absolute_trace(PRESSURES, now->response.conductance) * (1. / PRESSURES);
    small &= (dp * dp * conductance <= allowed) | (dp <= 4 * EPSILON * p) |
             (dp * conductance <= mass + negligible);
  }
  if (STORAGE > AFFINE_STORAGE) {
    LARGE Stored next;
    vec p[PRESSURES];
    EACH(i, PRESSURES) p[i] = at->p[i] + now->step.p[i];
    stored(cell, p, 0, &next);
    const vec bound = (0.1 * tolerance * tolerance + 4 * EPSILON) * flux + mass + negligible;
    EACH(i, PRESSURES) {
      const vec linear = now->stored.value[i] + dot(PRESSURES, now->stored.slope[i], now->step.p);
      small &= vabs(next.value[i] - linear) <= bound;
    }
  }
  return small;
}

/* Copies the lanes that are taken. */
INLINE void take(mask taken, int count, const vec *from, vec *to)
{
  EACH(k, count) to[k] = pick(taken, from[k], to[k]);
}

/* The Robin condition on a facet stands for the neighbouring cell. Its resistance is m / (D - d),
 * where G ~ |u|^m, D is the diagonal of the global Jacobian, and d is this cell's share of D. So a
 * closed facet keeps its predicted flux, and a prescribed multiplier (D infinite) stays as it is.
 * D - d is capped at 2 d: a very conductive neighbour may lie in a dead end, and take no flow. */
INLINE void robin_conditions(const Task *task, int64_t first, const State *at,
                             const Linearisation *now, Robin *robin)
{
  vec before = {0}, after = {0};
  EACH(e, MULTIPLIERS) {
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
    vec inflow[PRESSURES], share[PRESSURES];
    inflow_from(now, e, inflow);
    share_of(now, e, share);
    const vec own = vabs(now->inverse[e][e] - dot(PRESSURES, share, inflow));
    const vec beyond = vmin(vmax(diagonal - own, 1e-6 * own), 2 * own);
    robin->resistance[e] = pick(is_finite(diagonal), strength / beyond, splat(0));
  }
}

/* Where the resistance falls as p rises and the cell stores mass, a cell that is given its facets'
 * pressures may have several solutions. So it takes one step, as in Newton's method on all
 * unknowns, with the move of p cut until the conductance changes by a bounded factor. */
INLINE mask take_one_step(const Task *task, const Cell *cell, State *trial, Linearisation *now)
{
  const State point = *trial, step = now->step;
  const vec before = absolute_trace(FLUXES, now->inverse);
  vec length = splat(1);
  LOOP(count, 100) {
    EACH(k, UNKNOWNS) trial->all[k] = point.all[k] + (k < FLUXES ? splat(1) : length) * step.all[k];
    linearise(task, cell, trial, &task->later, 0, now);
    const vec ratio = absolute_trace(FLUXES, now->inverse) / before;
    const mask fits = (now->failure == 0) & (ratio < MOST_CHANGE) & (ratio * MOST_CHANGE > 1);
    if (!any(~fits)) break;
    length = pick(fits, length, 0.5 * length);
  }
  return now->failure;
}

/* Leaves the last point in `trial` and its linearisation in `now`. Returns the failures. */
INLINE mask solve_cells(Task *task, int64_t first, const Cell *cell, State *trial,
                        Linearisation *now)
{
  const int relaxed = is_relaxed(task);
  linearise(task, cell, trial, &task->at_start, 0, now);
  if (IS_LINEAR || task->solve == LINEARISED) return now->failure;
  if (RELAXES_BY_ONE_STEP && relaxed && !any(now->failure != 0))
    return take_one_step(task, cell, trial, now);

  const double tolerance = relaxed ? 3e-2 : 1e-7;
  State point = *trial, step = now->step;
  LARGE Response response;
  if (BALANCES) response = now->response;
  vec per_area = {0};
  EACH(e, MULTIPLIERS / FACETS) UNROLL(i, GDIM) per_area += vabs(cell->basis[0][e][i]);
  const vec negligible = task->later.speed / per_area;
  mask failure = now->failure, trouble = (mask){0} + NOT_CONVERGED;
  mask active = (failure == 0) & ~is_last_step(cell, &point, now, negligible, tolerance);
  vec first_slope = slope_along(now, &step);
  Robin robin;
  if (relaxed) {
    robin_conditions(task, first, &point, now, &robin);
    EACH(e, MULTIPLIERS) first_slope -= robin.resistance[e] * step.flux[e] * step.flux[e];
  }
  /* A shortened step would not restore a mass balance that the start lacks. */
  const mask unbalanced =
      (largest(PRESSURES, now->mass) > 1e-6 * largest(FLUXES, point.flux)) & -(!P_IS_GLOBAL);
  Search search = {splat(1), splat(0), splat(1), first_slope, unbalanced | ~(first_slope < 0)};
  if (G_USES_P) search.unguided = ~(mask){0}; /* p goes to its place first, which changes G */

  for (int count = 0; any(active); count++) {
    if (count == MAX_EVALUATIONS) return (failure & ~active) | (trouble & active);
    EACH(k, UNKNOWNS)
    trial->all[k] = pick(active, point.all[k] + search.length * step.all[k], point.all[k]);
    if (BALANCES) balance_mass(cell, &response, &point, active, trial);
    linearise(task, cell, trial, &task->later, relaxed ? &robin : 0, now);

    const mask defined = now->failure == 0;
    const vec slope = slope_along(now, &step);
    const mask last = is_last_step(cell, trial, now, negligible, tolerance);
    const mask stalled = (search.length < 1e-3) & -G_USES_P; /* the slope need not be monotone */
    const mask taken = active & defined & (last | stalled | is_acceptable(&search, slope));
    if (any(active & ~taken)) {
      trouble = (now->failure & ~defined) | (trouble & defined);
      search_on(&search, slope, defined);
    }
    const vec next_slope = slope_along(now, &now->step);
    restart_search(&search, taken, next_slope, ~(next_slope < 0) | -(G_USES_P && !G_BENDS_WITH_U));
    take(taken, UNKNOWNS, trial->all, point.all);
    take(taken, UNKNOWNS, now->step.all, step.all);
    if (BALANCES)
      take(taken, sizeof response / sizeof(vec), (const vec *)&now->response, (vec *)&response);
    active &= ~(taken & last);
  }
  if (!relaxed) return failure;

  EACH(k, UNKNOWNS) trial->all[k] += now->step.all[k];
  linearise(task, cell, trial, &task->later, 0, now);
  return failure | (now->failure & (failure == 0));
}
