/* The geometry and data of a batch of cells. */

typedef struct {
  vec basis[POINTS][FLUXES][GDIM]; /* of unit outward flux */
  vec dx[POINTS];
  vec orientation;
  vec data[POINTS][PARAMETERS + 1];
  int is_uniform; /* whether the data are the same at all points */
  vec source, added_resistance;
  vec storage[2];           /* the coefficients of a closed form */
  vec level_high, level_low; /* the first facet's multiplier */
  vec rise[MULTIPLIERS];     /* each multiplier above that one */
  vec given_p, given_gap;    /* where p is global: p, and the level above it */
} Cell;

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

APART void load_geometry(const Task *task, int64_t first, Cell *restrict cell)
{
  vec x[NODES][GDIM];
  LOOP(n, NODES) UNROLL(i, GDIM)
    x[n][i] = gather(task->coordinates + i, task->nodes + first * NODES + n, NODES, 3);
  vec J[GDIM][TDIM], size = {0};
  LOOP(q, POINTS) {
    if (q == 0 || !AFFINE_CELL) {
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
    cell->dx[q] = size * WEIGHT[q];
    UNROLL(e, FLUXES) UNROLL(i, GDIM) {
      vec w = J[i][0] * FLUX_BASIS[q][e][0];
      UNROLL(k, TDIM - 1) w += J[i][k + 1] * FLUX_BASIS[q][e][k + 1];
      cell->basis[q][e][i] = w;
    }
  }
}

INLINE void load_data(const Task *task, int64_t first, Cell *restrict cell)
{
  LOOP(k, PARAMETERS) UNROLL(q, POINTS) cell->data[q][k] = field_at(task->parameters + k, first, q);
  cell->is_uniform = 1;
  LOOP(k, PARAMETERS) cell->is_uniform &= task->parameters[k].point_stride == 0;
  cell->source = field_at(&task->source, first, 0);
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
  UNROLL(e, MULTIPLIERS) cell->rise[e] = (high[e] - high[0]) + (low[e] - low[0]);
  cell->given_p = high[n - 1] + low[n - 1];
  cell->given_gap = (high[0] - high[n - 1]) + (low[0] - low[n - 1]);
}
