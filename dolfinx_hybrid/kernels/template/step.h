/* One linearisation of the cell's equations, and the Newton step that it gives. */

typedef struct {
  vec flux[FLUXES], p;
} State;

typedef struct {
  vec inverse[FLUXES][FLUXES]; /* of the momentum equations' Jacobian in the fluxes */
  vec outflow[FLUXES];         /* the fluxes that a unit rise of p drives */
  vec conductance;             /* their sum */
  vec force[FLUXES], gap;      /* the momentum residual is force + gap */
  vec mass;                    /* the mass residual */
  Stored stored;
  State step;
  vec energy, step_energy; /* of the fluxes and of their step, in the Jacobian's norm */
  mask failure, unsymmetric;
} Linearisation;

/* A RELAXED solve has a Robin condition on each facet in place of a given pressure: the facet's
 * pressure is multiplier + resistance (flux - predicted). */
typedef struct {
  vec resistance[MULTIPLIERS], predicted[MULTIPLIERS];
} Robin;

/* Gauss-Jordan. A monotone law gives a positive matrix, which needs no pivoting. */
INLINE mask invert(vec a[FLUXES][FLUXES])
{
  mask positive = ~(mask){0};
  UNROLL(k, FLUXES) {
    positive &= a[k][k] > 0;
    const vec scale = 1 / a[k][k];
    a[k][k] = splat(1);
    UNROLL(j, FLUXES) a[k][j] *= scale;
    UNROLL(i, FLUXES) if (i != k) {
      const vec factor = a[i][k];
      a[i][k] = splat(0);
      UNROLL(j, FLUXES) a[i][j] -= factor * a[k][j];
    }
  }
  return positive;
}

INLINE mask fail_where(mask here, int failure, mask otherwise)
{
  return (here & failure) | (~here & otherwise);
}

APART void linearise(const Task *task, const Cell *cell, const State *at, const Cutoff *cutoff,
                     const Robin *robin, Linearisation *restrict out)
{
  Momentum m;
  integrate_G(cell, at->flux, at->p, cutoff->speed, task->later.speed, &m);
  vec total = {0}, trace = {0}, skew = {0}, energy = {0}, outflow = {0};
  UNROLL(e, FLUXES) {
    vec row = {0};
    UNROLL(f, FLUXES) {
      row += m.du[e][f] * at->flux[f];
      if (f < e && !G_IS_SYMMETRIC) skew += vabs(m.du[e][f] - m.du[f][e]);
    }
    energy += row * at->flux[e];
    trace += m.du[e][e];
    total += m.value[e];
    outflow += at->flux[e];
  }
  out->energy = energy;
  out->unsymmetric = skew > 1e-12 * trace;
  if (robin)
    UNROLL(e, MULTIPLIERS) {
      m.value[e] += robin->resistance[e] * (at->flux[e] - robin->predicted[e]);
      m.du[e][e] += robin->resistance[e];
    }
  const mask positive = invert(m.du);

  /* p moves to the level and then by `rise`. Solving for that keeps the level out of the sums. */
  const int given = P_IS_GLOBAL;
  const vec gap = given ? cell->given_gap : (cell->level_high - at->p) + cell->level_low;
  const Stored c = stored(cell, at->p, cutoff->pressure);
  const vec mass = c.value + outflow - cell->source;
  vec force[FLUXES], step[FLUXES], driven[FLUXES], conductance = {0}, lack = -mass;
  UNROLL(e, FLUXES) out->force[e] = force[e] = m.value[e] + cell->rise[e];
  UNROLL(e, FLUXES) {
    step[e] = driven[e] = splat(0);
    UNROLL(f, FLUXES) {
      out->inverse[e][f] = m.du[e][f];
      step[e] -= m.du[e][f] * (G_USES_P ? force[f] + m.dp[f] * gap : force[f]);
      driven[e] += G_USES_P ? m.du[e][f] * (1 - m.dp[f]) : m.du[e][f];
    }
    out->outflow[e] = driven[e];
    conductance += driven[e];
    lack -= step[e];
  }
  const vec compliance = 1 / (conductance + c.slope);
  const vec rise = given ? -gap : (lack - c.slope * gap) * compliance;
  const vec dp = given ? splat(0) : (lack + conductance * gap) * compliance;
  vec step_energy = {0};
  UNROLL(e, FLUXES) {
    out->step.flux[e] = step[e] += driven[e] * rise;
    step_energy -= step[e] * (G_USES_P ? force[e] - rise + m.dp[e] * dp : force[e] - rise);
  }
  out->step.p = dp;
  out->step_energy = step_energy;
  out->conductance = conductance;
  out->gap = gap;
  out->mass = mass;
  out->stored = c;

  mask failure = ~is_finite(step_energy + dp) & G_NOT_FINITE;
  failure = fail_where(c.slope < -1e-12 * vabs(conductance), R_NOT_MONOTONE, failure);
  failure = fail_where(~positive, G_NOT_MONOTONE, failure);
  failure = fail_where(~is_finite(total + trace), G_NOT_FINITE, failure);
  out->failure = fail_where(~is_finite(c.value), R_NOT_FINITE, failure);
}

/* The step is a sum of terms that, in a thin cell, far exceed the fluxes. One refinement keeps
 * their round-off out of the mass balance. */
INLINE void refine_mass_balance(Linearisation *now)
{
  vec excess = now->mass + now->stored.slope * now->step.p;
  UNROLL(e, FLUXES) excess += now->step.flux[e];
  const vec fall = excess * (1 / (now->conductance + now->stored.slope));
  UNROLL(e, FLUXES) now->step.flux[e] -= now->outflow[e] * fall;
  now->step.p -= fall;
}

/* The residual, tested with a direction. For monotone laws it grows along that direction. */
INLINE vec slope_along(const Linearisation *at, const State *direction)
{
  vec slope = at->mass * direction->p, outflow = {0};
  UNROLL(e, FLUXES) {
    slope += at->force[e] * direction->flux[e];
    outflow += direction->flux[e];
  }
  return slope + at->gap * outflow;
}

/* The round-off in the fluxes that comes from the sizes of force and mass. */
INLINE vec force_noise(const Cell *cell)
{
  vec size = EPSILON * vabs(cell->level_high + cell->level_low);
  UNROLL(e, MULTIPLIERS) size = vmax(size, vabs(cell->rise[e]));
  return EPSILON * size;
}

INLINE vec mass_noise(const Cell *cell, const Linearisation *at, vec p)
{
  return EPSILON * (vabs(cell->source) + vabs(at->stored.value) + vabs(at->stored.slope * p));
}
