/* The integrals of G against the flux basis, and their derivatives. */

typedef struct {
  vec value[FACETS], du[FACETS][FACETS], dp[FACETS];
} Momentum;

/* Orthonormal, and parallel to no coordinate plane, on which a law might have a kink. */
#if GDIM == 2
static const double OBLIQUE[2][2] = {{0.6, -0.8}, {-0.8, -0.6}};
#else
static const double OBLIQUE[3][3] = {
    {6 / 7., -2 / 7., -3 / 7.}, {-2 / 7., 3 / 7., -6 / 7.}, {-3 / 7., -6 / 7., -2 / 7.}};
#endif

/* At rest a law such as |u| u has the slope 0 / 0. Take the slope from `radius` away, which only
 * steers Newton. A value of 0 / 0 becomes the mean of its limits from two sides. */
APART void look_around(const vec *data, const vec *u, vec p, vec radius, double tiny, mask here,
                       Resistance *g)
{
  vec total = {0};
  UNROLL(i, GDIM) total += g->value[i];
  const mask undefined = total != total;
  const int looks = any(undefined) ? GDIM + 2 : GDIM;
  UNROLL(i, GDIM) g->value[i] = pick(undefined, splat(0), g->value[i]);
  UNROLL(i, GDIM * GDIM) g->du[i] = pick(here, splat(0), g->du[i]);
  LOOP(k, looks) {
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

INLINE void integrate_G(const Cell *cell, const vec *flux, vec p, double rest_speed, double tiny,
                        Momentum *out)
{
  vec u[POINTS][GDIM], speed2[POINTS], rest2 = splat(rest_speed * rest_speed);
  LOOP(q, POINTS) {
    speed2[q] = splat(0);
    UNROLL(i, GDIM) {
      vec sum = flux[0] * cell->basis[q][0][i];
      UNROLL(e, FACETS - 1) sum += flux[e + 1] * cell->basis[q][e + 1][i];
      u[q][i] = sum;
      speed2[q] += sum * sum;
    }
    rest2 = vmax(rest2, 1e-20 * speed2[q]);
  }
  UNROLL(e, FACETS) {
    out->value[e] = out->dp[e] = splat(0);
    UNROLL(f, FACETS) out->du[e][f] = splat(0);
  }
  Resistance mended; /* apart from g, so that g can stay in registers */
  LOOP(q, POINTS) {
    Resistance g;
    law_G(cell->data[q], u[q], p, &g);
    if (!G_IS_LINEAR) {
      vec total = {0};
      UNROLL(i, GDIM) total += g.value[i] + g.du[i * (GDIM + 1)] + g.dp[i];
      const mask singular = (speed2[q] < rest2) | ~is_finite(total);
      if (__builtin_expect(any(singular), 0)) {
        mask moves = {0};
        UNROLL(e, FACETS) moves |= flux[e] != 0;
        /* A cold start is at rest everywhere, and then one point stands for all. */
        if (q == 0 || !cell->is_uniform || any(moves | ~(rest2 > 0))) {
          mended = g;
          look_around(cell->data[q], u[q], p, vsqrt(rest2), tiny, singular, &mended);
        }
        g = mended;
      }
      UNROLL(i, GDIM) {
        g.value[i] += cell->drag * u[q][i];
        g.du[i * (GDIM + 1)] += cell->drag;
      }
    }
    UNROLL(e, FACETS) {
      vec test[GDIM], row[GDIM];
      UNROLL(i, GDIM) {
        test[i] = cell->dx[q] * cell->basis[q][e][i];
        out->value[e] += test[i] * g.value[i];
        if (G_USES_P) out->dp[e] += test[i] * g.dp[i];
      }
      UNROLL(j, GDIM) {
        row[j] = test[0] * g.du[j];
        UNROLL(i, GDIM - 1) row[j] += test[i + 1] * g.du[(i + 1) * GDIM + j];
      }
      UNROLL(f, FACETS) if (f <= e || !G_IS_SYMMETRIC)
        UNROLL(j, GDIM) out->du[e][f] += row[j] * cell->basis[q][f][j];
    }
  }
  if (G_IS_SYMMETRIC) UNROLL(e, FACETS) UNROLL(f, FACETS) if (f > e) out->du[e][f] = out->du[f][e];
}
