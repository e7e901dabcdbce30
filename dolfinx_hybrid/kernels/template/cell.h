/* The geometry and data of a batch of cells. */

typedef union {
  struct {
    vec flux[FLUXES], p[PRESSURES];
  };
  vec all[UNKNOWNS];
} State;

/* C(p), the integrals of R against the pressure basis, and their derivatives. */
typedef struct {
  vec value[PRESSURES], slope[PRESSURES][PRESSURES];
} Stored;

typedef struct {
  vec basis[POINTS][FLUXES][GDIM];
  int has_basis; /* if not, the cells are affine, and it is set at the first point only */
  vec dx[POINTS], size;
  vec piola[GDIM][TDIM], volume_ratio; /* J / |det J| and |det J|, on affine cells */
  vec orientation;
  vec data[POINTS][PARAMETERS + 1];
  int is_uniform; /* whether the data are the same at all points; only the first is then set */
  vec source[PRESSURES], added_resistance;
  Stored storage;            /* the coefficients of a closed form */
  vec level_high, level_low; /* the first facet's multiplier */
  vec rise[MULTIPLIERS];     /* each multiplier above that one */
  vec given_p, given_gap;    /* where p is global: p, and the level above it */
  vec mobility, log_slope[MULTIPLIERS]; /* m, and the derivatives of log m by the multipliers */
  vec weight[MULTIPLIERS];              /* the share of m that each facet has, or may soon have */
#if IS_DARCY
  vec resistance[FLUXES][FLUXES], total_basis[FLUXES][GDIM]; /* the integrals of darcy.h */
#endif
} Cell;

INLINE const vec *data_at(const Cell *cell, int q) { return cell->data[cell->is_uniform ? 0 : q]; }

/* Whether point q has the data and the p of the first. */
INLINE int repeats_first_point(const Cell *cell, int q)
{
  return PRESSURES == 1 && q > 0 && cell->is_uniform;
}

INLINE double pressure_basis(int q, int i) { return PRESSURES == 1 ? 1 : PRESSURE_BASIS[q][i]; }

/* B: the integral of pressure function i times the divergence of flux function e, on any cell. */
INLINE double divergence(int e, int i) { return PRESSURES == 1 ? 1 : DIVERGENCE[e][i]; }

/* By differences, so that a constant is exact. */
INLINE vec pressure_at(int q, const vec *p)
{
  vec variation = {0};
  UNROLL(i, PRESSURES - 1) variation += pressure_basis(q, i + 1) * (p[i + 1] - p[0]);
  return PRESSURES == 1 ? p[0] : p[0] + variation;
}

/* sum += B flux. At degree 1 that is the net outflow. */
INLINE void add_divergence(const vec *flux, int stride, vec *sum)
{
  vec total[PRESSURES];
  UNROLL(i, PRESSURES) total[i] = sum[i];
  EACH(e, FLUXES) UNROLL(i, PRESSURES) total[i] += divergence(e, i) * flux[e * stride];
  UNROLL(i, PRESSURES) sum[i] = total[i];
}

INLINE vec field_at(const Field *field, int64_t first, int point)
{
  return load(field->values + first * field->cell_stride + point * field->point_stride);
}

INLINE vec determinant(vec J[GDIM][TDIM])
{
#if GDIM == 2
  return J[0][0] * J[1][1] - J[0][1] * J[1][0];
#else
  vec normal[3];
  UNROLL(i, 3)
  normal[i] = J[(i + 1) % 3][0] * J[(i + 2) % 3][1] - J[(i + 2) % 3][0] * J[(i + 1) % 3][1];
#if TDIM == 2
  return vsqrt(normal[0] * normal[0] + normal[1] * normal[1] + normal[2] * normal[2]);
#else
  return normal[0] * J[0][2] + normal[1] * J[1][2] + normal[2] * J[2][2];
#endif
#endif
}

/* Whether all cells are simplices, parallelograms or parallelepipeds. */
INLINE int is_affine(vec x[NODES][GDIM])
{
  if (AFFINE_CELL || NODES != 1 << TDIM) return AFFINE_CELL;
  mask differs = {0};
  UNROLL(k, TDIM) UNROLL(n, NODES) if (n && !(n >> k & 1)) UNROLL(i, GDIM)
    differs |= x[n + (1 << k)][i] - x[n][i] != x[1 << k][i] - x[0][i];
  return !any(differs);
}

APART void load_geometry(const Task *task, int64_t first, int needs_basis, Cell *restrict cell)
{
  vec x[NODES][GDIM];
  LOOP(n, NODES) UNROLL(i, GDIM)
    x[n][i] = gather(task->coordinates + i, task->nodes + first * NODES + n, NODES, 3);
  vec J[GDIM][TDIM] = {{{0}}}, size = {0};
  const int affine = is_affine(x);
  cell->size = splat(0), cell->has_basis = needs_basis || !affine;
  LOOP(q, POINTS) {
    if (q == 0 || !affine) {
      UNROLL(i, GDIM) UNROLL(k, TDIM) J[i][k] = splat(0);
      /* From the first node, so that a mesh far from the origin loses no digits. */
      for (int n = 1; n < NODES; n++)
        UNROLL(i, GDIM) UNROLL(k, TDIM)
        J[i][k] += (x[n][i] - x[0][i]) * GEOMETRY_GRADIENT[AFFINE_CELL ? 0 : q][k][n];
      const vec det = determinant(J);
      if (q == 0) cell->orientation = pick(det < 0, splat(-1), splat(1));
      size = det * cell->orientation; /* negative where a cell folds over */
      const vec piola = 1 / size;
      UNROLL(i, GDIM) UNROLL(k, TDIM) J[i][k] *= piola;
    }
    cell->size += cell->dx[q] = size * WEIGHT[q];
    if (q == 0 || cell->has_basis) EACH(e, FLUXES) UNROLL(i, GDIM) {
      vec w = J[i][0] * FLUX_BASIS[q][e][0];
      UNROLL(k, TDIM - 1) w += J[i][k + 1] * FLUX_BASIS[q][e][k + 1];
      cell->basis[q][e][i] = w;
    }
  }
  UNROLL(i, GDIM) UNROLL(k, TDIM) cell->piola[i][k] = J[i][k];
  cell->volume_ratio = size;
}

INLINE void load_data(const Task *task, int64_t first, Cell *restrict cell)
{
  cell->is_uniform = 1;
  LOOP(k, PARAMETERS) cell->is_uniform &= task->parameters[k].point_stride == 0;
  LOOP(q, cell->is_uniform ? 1 : POINTS) LOOP(k, PARAMETERS)
    cell->data[q][k] = field_at(task->parameters + k, first, q);
  EACH(i, PRESSURES) cell->source[i] = field_at(&task->source, first, i);
  cell->added_resistance = field_at(&task->added_resistance, first, 0);

  /* Differences come first and are exact, so no level of pressure costs the fluxes any digits. */
  const int n = COLUMNS;
  vec high[COLUMNS], low[COLUMNS];
  LOOP(e, n) {
    high[e] = gather(task->high, task->slots + first * n + e, n, 1);
    low[e] = gather(task->low, task->slots + first * n + e, n, 1);
  }
  cell->level_high = high[0];
  cell->level_low = low[0];
  EACH(e, MULTIPLIERS) cell->rise[e] = (high[e] - high[0]) + (low[e] - low[0]);
  cell->given_p = high[n - 1] + low[n - 1];
  cell->given_gap = (high[0] - high[n - 1]) + (low[0] - low[n - 1]);
}
