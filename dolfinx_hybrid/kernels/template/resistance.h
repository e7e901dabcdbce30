/* The integrals of G against the flux basis, and their derivatives. */

typedef struct {
  vec value[FLUXES], du[FLUXES][FLUXES], dp[FLUXES];
} Momentum;

/* Orthonormal, and parallel to no coordinate plane, on which a law might have a kink. */
#if GDIM == 2
static const double OBLIQUE[2][2] = {{0.6, -0.8}, {-0.8, -0.6}};
#else
static const double OBLIQUE[3][3] = {
    {6 / 7., -2 / 7., -3 / 7.}, {-2 / 7., 3 / 7., -6 / 7.}, {-3 / 7., -6 / 7., -2 / 7.}};
#endif

/* At rest a law such as |u| u has the slope 0 / 0. Take the slope from `radius` away, which
 * changes the Jacobian and not the residual. A value of 0 / 0 becomes the mean of two limits. */
APART void slope_near_rest(const vec *data, const vec *u, vec p, vec radius, double tiny,
                           mask here, Resistance *g)
{
  vec total = {0};
  UNROLL(i, GDIM) total += g->value[i];
  const mask undefined = total != total;
  const int samples = any(undefined) ? GDIM + 2 : GDIM;
  UNROLL(i, GDIM) g->value[i] = pick(undefined, splat(0), g->value[i]);
  UNROLL(i, GDIM * GDIM) g->du[i] = pick(here, splat(0), g->du[i]);
  LOOP(k, samples) {
    const double side = k == GDIM + 1 ? -1 : 1;
    const vec distance = k < GDIM ? radius : splat(side * tiny);
    vec v[GDIM];
    UNROLL(i, GDIM) v[i] = u[i] + distance * OBLIQUE[k < GDIM ? k : 0][i];
    Resistance near;
    law_G(data, v, p + side * 1e-280, &near);
    if (k < GDIM)
      UNROLL(i, GDIM * GDIM) g->du[i] += pick(here, near.du[i] * (1.0 / GDIM), splat(0));
    else
      UNROLL(i, GDIM) g->value[i] += pick(undefined, near.value[i] * 0.5, splat(0));
  }
  UNROLL(i, GDIM) g->dp[i] = pick(is_finite(g->dp[i]), g->dp[i], splat(0));
}

INLINE vec flux_at(const Cell *cell, int q, const vec *flux, vec *u)
{
  vec speed2 = {0};
  UNROLL(i, GDIM) {
    u[i] = flux[0] * cell->basis[q][0][i];
    UNROLL(e, FLUXES - 1) u[i] += flux[e + 1] * cell->basis[q][e + 1][i];
    speed2 += u[i] * u[i];
  }
  return speed2;
}

/* Finite only if G and its slopes are. */
INLINE vec checksum(const Resistance *g)
{
  vec total = g->value[0] + g->du[0];
  UNROLL(i, GDIM - 1) total += g->value[i + 1] + g->du[(i + 1) * (GDIM + 1)];
  if (G_USES_P) UNROLL(i, GDIM) total += g->dp[i];
  return total;
}

/* Regularises G at the points that are slower than sqrt(rest2), or at which it is not finite. */
APART void regularise_at_rest(const Cell *cell, const vec *flux, vec p, vec rest2, double tiny,
                              Resistance *g)
{
  mask differs = ~(rest2 > 0) | -!cell->is_uniform;
  UNROLL(e, FLUXES) differs |= flux[e] != 0;
  LOOP(q, POINTS) {
    if (q > 0 && !any(differs)) { /* as in a cold start: one point stands for all */
      g[q] = g[0];
      continue;
    }
    vec u[GDIM];
    const mask singular = (flux_at(cell, q, flux, u) < rest2) | ~is_finite(checksum(g + q));
    if (any(singular)) slope_near_rest(cell->data[q], u, p, vsqrt(rest2), tiny, singular, g + q);
  }
}

/* The law has a short loop of its own, in which the CPU overlaps its roots and divisions. */
INLINE void integrate_G(const Cell *cell, const vec *flux, vec p, double rest_speed, double tiny,
                        Momentum *out)
{
  Resistance g[POINTS];
  vec u[POINTS][GDIM], slowest = splat(INFINITE), fastest = {0}, total = {0};
  LOOP(q, POINTS) {
    const vec speed2 = flux_at(cell, q, flux, u[q]);
    law_G(cell->data[q], u[q], p, g + q);
    slowest = vmin(slowest, speed2), fastest = vmax(fastest, speed2);
    total += checksum(g + q);
  }
  const vec rest2 = vmax(splat(rest_speed * rest_speed), 1e-20 * fastest);
  if (!G_IS_LINEAR && any((slowest < rest2) | ~is_finite(total)))
    regularise_at_rest(cell, flux, p, rest2, tiny, g);

  UNROLL(e, FLUXES) {
    out->value[e] = out->dp[e] = splat(0);
    UNROLL(f, FLUXES) out->du[e][f] = splat(0);
  }
  LOOP(q, POINTS) {
    Resistance here = g[q];
    if (!G_IS_LINEAR)
      UNROLL(i, GDIM) {
        here.value[i] += cell->added_resistance * u[q][i];
        here.du[i * (GDIM + 1)] += cell->added_resistance;
      }
    UNROLL(e, FLUXES) {
      vec test[GDIM], row[GDIM];
      UNROLL(i, GDIM) {
        test[i] = cell->dx[q] * cell->basis[q][e][i];
        out->value[e] += test[i] * here.value[i];
        if (G_USES_P) out->dp[e] += test[i] * here.dp[i];
      }
      UNROLL(j, GDIM) {
        row[j] = test[0] * here.du[j];
        UNROLL(i, GDIM - 1) row[j] += test[i + 1] * here.du[(i + 1) * GDIM + j];
      }
      UNROLL(f, FLUXES) if (f <= e || !G_IS_SYMMETRIC)
        UNROLL(j, GDIM) out->du[e][f] += row[j] * cell->basis[q][f][j];
    }
  }
  if (G_IS_SYMMETRIC) UNROLL(e, FLUXES) UNROLL(f, FLUXES) if (f > e) out->du[e][f] = out->du[f][e];
}
