/* The integrals of G against the flux basis, and their derivatives. */

/* The side of the square blocks in which the Jacobian is summed, each in registers. */
#define BLOCK (PRESSURES == 1 ? FLUXES : FLUXES % 4 ? 3 : 4)
_Static_assert(FLUXES % BLOCK == 0, "the blocks must tile the Jacobian");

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
    TermsInP of_p;
    law_terms_in_p(data, p + side * 1e-280, &of_p);
    law_G(data, v, &of_p, &near);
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
    EACH(e, FLUXES - 1) u[i] += flux[e + 1] * cell->basis[q][e + 1][i];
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
APART void regularise_at_rest(const Cell *cell, const State *at, vec rest2, double tiny,
                              Resistance *g)
{
  mask differs = ~(rest2 > 0) | -!cell->is_uniform;
  EACH(e, FLUXES) differs |= at->flux[e] != 0;
  if (G_USES_P) EACH(i, PRESSURES - 1) differs |= at->p[i + 1] != at->p[0];
  LOOP(q, POINTS) {
    if (q > 0 && !any(differs)) { /* as in a cold start: one point stands for all */
      g[q] = g[0];
      continue;
    }
    vec u[GDIM];
    const mask singular = (flux_at(cell, q, at->flux, u) < rest2) | ~is_finite(checksum(g + q));
    if (any(singular))
      slope_near_rest(data_at(cell, q), u, pressure_at(q, at->p), vsqrt(rest2), tiny, singular,
                      g + q);
  }
}

/* The weight of point q. With a mobility m, the basis is w / m. */
INLINE vec weight_at(const Cell *cell, int q)
{
  return HAS_MOBILITY ? cell->dx[q] * cell->mobility : cell->dx[q];
}

/* value[e] = int G . w_e, and its derivatives. Of a symmetric du only the lower triangle is set.
 * The law has a short loop of its own, in which the CPU overlaps its roots and divisions. */
INLINE void integrate_G(const Cell *cell, const State *at, double rest_speed, double tiny,
                        vec value[FLUXES], vec du[FLUXES][FLUXES], vec dp[FLUXES][PRESSURES])
{
  LARGE Resistance g[POINTS];
  LARGE vec u[POINTS][GDIM], rows[POINTS][BLOCK][GDIM];
  vec slowest = splat(INFINITE), fastest = {0}, total = {0};
  TermsInP of_p;
  LOOP(q, POINTS) {
    const vec speed2 = flux_at(cell, q, at->flux, u[q]);
    if (!repeats_first_point(cell, q))
      law_terms_in_p(data_at(cell, q), pressure_at(q, at->p), &of_p);
    law_G(data_at(cell, q), u[q], &of_p, g + q);
    slowest = vmin(slowest, speed2), fastest = vmax(fastest, speed2);
    total += checksum(g + q);
  }
  const vec rest2 = vmax(splat(rest_speed * rest_speed), 1e-20 * fastest);
  if (!G_IS_LINEAR && any((slowest < rest2) | ~is_finite(total)))
    regularise_at_rest(cell, at, rest2, tiny, g);

  if (G_USES_P) EACH(e, FLUXES) EACH(i, PRESSURES) dp[e][i] = splat(0);
  for (int top = 0; top < FLUXES; top += BLOCK) {
    vec sum[BLOCK], block[BLOCK][BLOCK];
    UNROLL(e, BLOCK) {
      sum[e] = splat(0);
      UNROLL(f, BLOCK) block[e][f] = splat(0);
    }
    LOOP(q, POINTS) {
      Resistance here = g[q];
      const vec dx = weight_at(cell, q);
      if (!G_IS_LINEAR)
        UNROLL(i, GDIM) {
          here.value[i] += cell->added_resistance * u[q][i];
          here.du[i * (GDIM + 1)] += cell->added_resistance;
        }
      UNROLL(e, BLOCK) {
        vec test[GDIM];
        UNROLL(i, GDIM) {
          test[i] = dx * cell->basis[q][top + e][i];
          sum[e] += test[i] * here.value[i];
        }
        if (G_USES_P) {
          const vec slope = dot(GDIM, test, here.dp);
          EACH(i, PRESSURES) dp[top + e][i] += slope * pressure_basis(q, i);
        }
        vec row[GDIM];
        UNROLL(j, GDIM) {
          row[j] = test[0] * here.du[j];
          UNROLL(i, GDIM - 1) row[j] += test[i + 1] * here.du[(i + 1) * GDIM + j];
          if (BLOCK < FLUXES) rows[q][e][j] = row[j];
        }
        UNROLL(f, BLOCK) if (f <= e || !G_IS_SYMMETRIC)
          UNROLL(j, GDIM) block[e][f] += row[j] * cell->basis[q][top + f][j];
      }
    }
    UNROLL(e, BLOCK) {
      value[top + e] = sum[e];
      UNROLL(f, BLOCK) du[top + e][top + f] = block[e][f];
    }
    for (int left = 0; left < (G_IS_SYMMETRIC ? top : FLUXES); left += BLOCK) {
      if (left == top) continue;
      UNROLL(e, BLOCK) UNROLL(f, BLOCK) block[e][f] = splat(0);
      LOOP(q, POINTS) UNROLL(j, GDIM) UNROLL(e, BLOCK) UNROLL(f, BLOCK)
        block[e][f] += rows[q][e][j] * cell->basis[q][left + f][j];
      UNROLL(e, BLOCK) UNROLL(f, BLOCK) du[top + e][left + f] = block[e][f];
    }
  }
}
