/* The cell's mobility m, from the mobilities k_e at its facets' pressures. At degree 1 only.
 *
 *     m = mean + xi (upper - mean),    xi = Pe^2 / (Pe^2 + 4)
 *
 * `upper` is the mean over the facets through which gravity drives the fluid in, weighted by that
 * inflow. The Peclet number Pe is the cell's height times the slope of log k in p. The mean alone
 * is of second order, but above Pe = 2 it makes gravity flow oscillate, as central differences do.
 */
#if HAS_MOBILITY

#define LEAST_MOBILITY 1e-80 /* so that a law may underflow */

/* k and k' at p. Data that vary within the cell are averaged over it. */
APART void facet_mobility(const Task *task, const Cell *cell, vec p, vec k[2])
{
  int is_uniform = 1;
  LOOP(j, PARAMETERS) is_uniform &= !MOBILITY_READS[j] || task->parameters[j].point_stride == 0;
  vec size = {0}, value = {0}, slope = {0};
  LOOP(q, is_uniform ? 1 : POINTS) {
    law_mobility(data_at(cell, q), p, k);
    size += cell->dx[q], value += cell->dx[q] * k[0];
    slope += cell->dx[q] * pick(is_finite(k[1]), k[1], splat(0));
  }
  k[0] = pick(value < 0, value, value / size + LEAST_MOBILITY);
  k[1] = slope / size;
}

INLINE vec facet_pressure(const Cell *cell, int e)
{
  return cell->level_high + (cell->level_low + cell->rise[e]);
}

INLINE vec mean_of(const vec *values)
{
  vec sum = {0};
  UNROLL(e, FACETS) sum += values[e];
  return sum * (1. / FACETS);
}

/* Of the body force: `height`, by which p falls from the centre to each facet at rest, its slope in
 * p, and each facet's share of the inflow that it drives where p is uniform. */
INLINE void body_force(const Task *task, Cell *cell, vec p, vec *height, vec *slope, vec *share)
{
  const State rest = {.p = {p}};
  vec A[FLUXES][FLUXES], dp[FLUXES][1], total = splat(1e-300);
  cell->mobility = splat(1);
  integrate_G(cell, &rest, task->later.speed, task->later.speed, height, A, dp);
  invert(FLUXES, G_IS_SYMMETRIC, A);
  UNROLL(e, FACETS) {
    slope[e] = G_USES_P ? dp[e][0] : splat(0);
    total += share[e] = vmax(dot(FLUXES, A[e], height), splat(0));
  }
  UNROLL(e, FACETS) share[e] /= total;
}

/* Sets the cell's mobility, log_slope and weight. The first is NaN where a k_e is negative. */
INLINE void average_mobility(const Task *task, Cell *cell)
{
  vec k[FACETS], dk[FACETS], height[FACETS], d_height[FACETS], inflow[FACETS], offset[FACETS];
  mask valid = ~(mask){0};
  LOOP(e, FACETS) {
    vec at[2];
    facet_mobility(task, cell, facet_pressure(cell, e), at);
    k[e] = at[0], dk[e] = at[1], valid &= at[0] > 0;
  }
  const vec mean = mean_of(k), scale = 1 / mean, mean_rise = mean_of(cell->rise);
  body_force(task, cell, facet_pressure(cell, 0) + mean_rise, height, d_height, inflow);

  /* From here on k is the share by which a facet's mobility exceeds the mean. */
  UNROLL(e, FACETS) {
    k[e] = (k[e] - mean) * scale, dk[e] *= scale;
    offset[e] = cell->rise[e] - mean_rise;
  }
  const vec upper = dot(FACETS, inflow, k), extent2 = 2 * dot(FACETS, height, height);

  /* The slope in Pe is a secant's, so that m is continuous where the law has a kink. */
  const vec spread = dot(FACETS, k, k), tangent = mean_of(dk);
  const mask is_level = spread < 1e-22;
  const vec a = extent2 * pick(is_level, tangent * tangent, spread);
  const vec b = 4 * pick(is_level, splat(1), dot(FACETS, offset, offset));
  const vec per_sum = 1 / (a + b + 1e-300), xi = a * per_sum, factor = 1 + xi * upper;
  cell->mobility = pick(valid, mean * factor, splat(__builtin_nan("")));

  const vec by_a = pick(is_level, splat(0), upper * (1 - xi) * per_sum);
  const vec by_b = pick(is_level, splat(0), -upper * xi * per_sum);
  const vec by_level = G_USES_P ? by_a * spread * 4 * dot(FACETS, height, d_height) : splat(0);
  UNROLL(e, FACETS) {
    const vec weight = (1 - xi) * (1. / FACETS) + xi * inflow[e];
    cell->weight[e] = vmax(weight, inflow[e]);
    const vec by_k = weight + by_a * extent2 * 2 * (k[e] - spread * (1. / FACETS));
    cell->log_slope[e] = (by_k * dk[e] + by_b * 8 * offset[e] + by_level * (1. / FACETS)) / factor;
  }
}

/* Lumps the flux mass matrix, and divides the basis by m, so that G sees u / m.
 *
 * With a negative entry in that matrix, a cell that fills through one facet draws water in through
 * another, and p falls below its bounds ahead of a front. Stretching each basis function about
 * its mean removes those entries, and leaves uniform flows and body forces exact. On boxes the
 * factor sqrt(3) gives two-point fluxes. */
INLINE void lump_basis(Cell *cell)
{
  vec size = {0}, mean[FLUXES][GDIM], stretch2 = splat(3);
  LOOP(q, POINTS) size += cell->dx[q];
  UNROLL(e, FLUXES) UNROLL(i, GDIM) {
    vec sum = {0};
    LOOP(q, POINTS) sum += cell->dx[q] * cell->basis[q][e][i];
    mean[e][i] = sum / size;
  }
  if (FACETS == TDIM + 1) {
    vec least = {0}, variance = {0};
    UNROLL(e, FLUXES) {
      variance += dot(GDIM, mean[e], mean[e]) * (1. / (FACETS * (FACETS + 1)));
      UNROLL(f, e) least = vmin(least, dot(GDIM, mean[e], mean[f]));
    }
    stretch2 = -least / variance;
  }
  const vec stretch = vsqrt(stretch2), scale = 1 / cell->mobility;
  LOOP(q, POINTS) UNROLL(e, FLUXES) UNROLL(i, GDIM)
    cell->basis[q][e][i] = scale * (mean[e][i] + stretch * (cell->basis[q][e][i] - mean[e][i]));
}

INLINE void apply_mobility(const Task *task, Cell *cell)
{
  average_mobility(task, cell);
  lump_basis(cell);
}

#else
INLINE void apply_mobility(const Task *task, Cell *cell) {}
#endif
