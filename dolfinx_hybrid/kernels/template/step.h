/* One linearisation of the cell's equations, and the Newton step that it gives. The Jacobian is
 *
 *     [ A   D - B^T ]     A and D: the derivatives of int G . w by the fluxes and by p
 *     [ B   C'      ]     B: the divergence
 */

#define IS_LINEAR (G_IS_LINEAR && STORAGE <= AFFINE_STORAGE)
#define IS_SYMMETRIC (G_IS_SYMMETRIC && !G_USES_P)

/* How the cell responds to a rise of p, at fixed multipliers. */
typedef struct {
  vec outflow[FLUXES][PRESSURES];        /* A^-1 (B^T - D), the fluxes that it drives */
  vec conductance[PRESSURES][PRESSURES]; /* K = B outflow */
  vec storage_slope;                     /* the first entry of C' */
} Response;

typedef struct {
  vec inverse[FLUXES][FLUXES]; /* of A */
  Response response;
  vec compliance[PRESSURES][PRESSURES]; /* the inverse of K + C'; zero where p is global */
  vec force[FLUXES], gap[PRESSURES];    /* the momentum residual is force + B^T gap */
  vec mass[PRESSURES];                  /* the mass residual */
  Stored stored;
  State step;
  vec energy, step_energy; /* of the fluxes and of their step, in the norm of A */
  mask failure, unsymmetric;
} Linearisation;

/* A RELAXED solve has a Robin condition on each facet in place of a given pressure: the facet's
 * pressure is multiplier + resistance (flux - predicted). */
typedef struct {
  vec resistance[MULTIPLIERS], predicted[MULTIPLIERS];
} Robin;

INLINE mask fail_where(mask here, int failure, mask otherwise)
{
  return (here & failure) | (~here & otherwise);
}

/* Entry e of (B^T p). */
INLINE vec pressure_force(int e, const vec *p)
{
  vec sum = divergence(e, 0) * p[0];
  UNROLL(i, PRESSURES - 1) sum += divergence(e, i + 1) * p[i + 1];
  return sum;
}

/* From out->inverse and out->stored, sets out->response and out->compliance. */
INLINE void eliminate_fluxes(const vec D[FLUXES][PRESSURES], Linearisation *out)
{
  Response *r = &out->response;
  EACH(e, FLUXES) {
    vec row[PRESSURES];
    UNROLL(i, PRESSURES) row[i] = splat(0);
    EACH(f, FLUXES) UNROLL(i, PRESSURES)
      row[i] += G_USES_P ? out->inverse[e][f] * (divergence(f, i) - D[f][i])
                         : out->inverse[e][f] * divergence(f, i);
    UNROLL(i, PRESSURES) r->outflow[e][i] = row[i];
  }
  EACH(j, PRESSURES) {
    vec column[PRESSURES];
    UNROLL(i, PRESSURES) column[i] = splat(0);
    add_divergence(&r->outflow[0][0] + j, PRESSURES, column);
    EACH(i, PRESSURES) {
      r->conductance[i][j] = column[i];
      out->compliance[i][j] = P_IS_GLOBAL ? splat(0) : column[i] + out->stored.slope[i][j];
    }
  }
  r->storage_slope = out->stored.slope[0][0];
  if (!P_IS_GLOBAL) invert(PRESSURES, IS_SYMMETRIC, out->compliance);
}

APART void linearise(const Task *task, const Cell *cell, const State *at, const Cutoff *cutoff,
                     const Robin *robin, Linearisation *restrict out)
{
  LARGE vec D[FLUXES][PRESSURES];
  vec(*A)[FLUXES] = out->inverse, *force = out->force, *gap = out->gap;
  if (!integrate_darcy(cell, at, task->later.speed, force, A, D))
    integrate_G(cell, at, cutoff->speed, task->later.speed, force, A, D);
  vec total = {0}, trace = {0}, skew = {0}, energy = {0};
  EACH(e, FLUXES) {
    vec row = A[e][e] * at->flux[e];
    EACH(f, e) {
      row += (A[e][f] + (G_IS_SYMMETRIC ? A[e][f] : A[f][e])) * at->flux[f];
      if (!G_IS_SYMMETRIC) skew += vabs(A[e][f] - A[f][e]);
    }
    energy += row * at->flux[e];
    trace += A[e][e];
    total += force[e];
  }
  out->energy = energy;
  out->unsymmetric = skew > 1e-12 * trace;
  if (robin)
    EACH(e, MULTIPLIERS) {
      force[e] += robin->resistance[e] * (at->flux[e] - robin->predicted[e]);
      A[e][e] += robin->resistance[e];
    }
  EACH(e, MULTIPLIERS) force[e] += cell->rise[e];
  const mask positive = invert(FLUXES, G_IS_SYMMETRIC, A);
  const Stored *c = &out->stored;
  stored(cell, at->p, cutoff->pressure, &out->stored);
  eliminate_fluxes(D, out);

  /* p moves to the level and then by `rise`. Solving for that keeps the level out of the sums. */
  const int given = P_IS_GLOBAL;
  const Response *r = &out->response;
  vec *step = out->step.flux, *dp = out->step.p, shifted[FLUXES], excess[PRESSURES];
  EACH(i, PRESSURES) {
    gap[i] = given ? cell->given_gap : (cell->level_high - at->p[i]) + cell->level_low;
    out->mass[i] = c->value[i] - cell->source[i];
  }
  add_divergence(at->flux, 1, out->mass);
  /* Where p is near the level already, it stays. The force then vanishes at the solution, and so
   * does the error that the inverse of a thin cell's A adds to the step. */
  if (!IS_LINEAR) {
    const mask is_near = largest(PRESSURES, gap) <= 4 * largest(FLUXES, force);
    EACH(e, FLUXES) force[e] += pick(is_near, pressure_force(e, gap), splat(0));
    EACH(i, PRESSURES) gap[i] = pick(is_near, splat(0), gap[i]);
  }
  EACH(e, FLUXES) shifted[e] = G_USES_P ? force[e] + dot(PRESSURES, D[e], gap) : force[e];
  EACH(e, FLUXES) step[e] = -dot(FLUXES, A[e], shifted);
  EACH(i, PRESSURES) excess[i] = out->mass[i];
  add_divergence(step, 1, excess);

  vec for_rise[PRESSURES], for_dp[PRESSURES], rise[PRESSURES], step_energy = {0};
  EACH(i, PRESSURES) {
    for_rise[i] = -excess[i] - dot(PRESSURES, c->slope[i], gap);
    for_dp[i] = dot(PRESSURES, r->conductance[i], gap) - excess[i];
  }
  EACH(i, PRESSURES) {
    rise[i] = given ? -gap[i] : dot(PRESSURES, out->compliance[i], for_rise);
    dp[i] = given ? splat(0) : dot(PRESSURES, out->compliance[i], for_dp);
  }
  EACH(e, FLUXES) {
    step[e] += dot(PRESSURES, r->outflow[e], rise);
    const vec left = force[e] - pressure_force(e, rise);
    step_energy -= step[e] * (G_USES_P ? left + dot(PRESSURES, D[e], dp) : left);
  }
  out->step_energy = step_energy;

  mask falls = {0}, finite = ~(mask){0};
  EACH(i, PRESSURES) {
    falls |= c->slope[i][i] < -1e-12 * vabs(r->conductance[i][i]);
    finite &= is_finite(c->value[i]);
  }
  mask failure = ~is_finite(step_energy + dp[0]) & G_NOT_FINITE;
  failure = fail_where(falls, R_NOT_MONOTONE, failure);
  failure = fail_where(~positive, G_NOT_MONOTONE, failure);
  failure = fail_where(~is_finite(total + trace), G_NOT_FINITE, failure);
  out->failure = fail_where(~finite, R_NOT_FINITE, failure);
}

/* Column f of B A^-1: what a unit rise of multiplier f drives into the cell, at fixed p. */
INLINE void inflow_from(const Linearisation *now, int f, vec inflow[PRESSURES])
{
  UNROLL(i, PRESSURES) inflow[i] = IS_SYMMETRIC ? now->response.outflow[f][i] : splat(0);
  if (!IS_SYMMETRIC) add_divergence(&now->inverse[0][0] + f, FLUXES, inflow);
}

/* sum += row matrix */
INLINE void add_product(const vec *row, const vec matrix[PRESSURES][PRESSURES], vec *restrict sum)
{
  EACH(i, PRESSURES) UNROLL(j, PRESSURES) sum[j] += row[i] * matrix[i][j];
}

/* Row e of outflow (K + C')^-1: the share of a unit source that leaves as flux e. In a thin simplex
 * K is ill-conditioned, and without one refinement the condensed matrix turns indefinite. */
INLINE void share_of(const Linearisation *now, int e, vec share[PRESSURES])
{
  const vec *outflow = now->response.outflow[e];
  vec defect[PRESSURES];
  UNROLL(j, PRESSURES) share[j] = defect[j] = splat(0);
  add_product(outflow, now->compliance, share);
  if (PRESSURES == 1) return;
  add_product(share, now->response.conductance, defect);
  if (STORAGE) add_product(share, now->stored.slope, defect);
  UNROLL(j, PRESSURES) defect[j] = outflow[j] - defect[j];
  add_product(defect, now->compliance, share);
}

/* The step is a sum of terms that, in a thin cell, far exceed the fluxes. One refinement keeps
 * their round-off out of the mass balance. */
INLINE void refine_mass_balance(Linearisation *now)
{
  vec excess[PRESSURES], fall[PRESSURES];
  EACH(i, PRESSURES) excess[i] = now->mass[i] + dot(PRESSURES, now->stored.slope[i], now->step.p);
  add_divergence(now->step.flux, 1, excess);
  EACH(i, PRESSURES) now->step.p[i] -= fall[i] = dot(PRESSURES, now->compliance[i], excess);
  EACH(e, FLUXES) now->step.flux[e] -= dot(PRESSURES, now->response.outflow[e], fall);
}

/* The residual, tested with a direction. For monotone laws it grows along that direction. */
INLINE vec slope_along(const Linearisation *at, const State *direction)
{
  vec outflow[PRESSURES];
  UNROLL(i, PRESSURES) outflow[i] = splat(0);
  add_divergence(direction->flux, 1, outflow);
  return dot(PRESSURES, at->mass, direction->p) + dot(FLUXES, at->force, direction->flux) +
         dot(PRESSURES, at->gap, outflow);
}

/* The round-off in the momentum residual. */
INLINE vec force_noise(const Cell *cell)
{
  const vec level = EPSILON * vabs(cell->level_high + cell->level_low);
  return EPSILON * vmax(level, largest(MULTIPLIERS, cell->rise));
}
