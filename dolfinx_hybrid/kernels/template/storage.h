/* C(p), the integrals of R against the pressure basis. */

#define NO_STORAGE 0
#define AFFINE_STORAGE 1
#define ROOT_STORAGE 2 /* at degree 1 only */
#define GENERAL_STORAGE 3

/* Where R' is not finite, takes the slope at `distance` from p, and for 0 / 0 the mean limit. */
APART void regularise_R(const vec *data, vec p, vec distance, vec r[2])
{
  vec near[3][2];
  const vec shifts[3] = {splat(1e-280), splat(-1e-280), distance};
  LOOP(k, 3) law_R(data, p + shifts[k], near[k]);
  r[0] = pick(r[0] != r[0], 0.5 * (near[0][0] + near[1][0]), r[0]);
  r[1] = pick(is_finite(r[1]), r[1], pick(is_finite(near[2][1]), near[2][1], splat(0)));
}

/* An infinite slope is replaced by the one at `rest` from p, or by one that is merely huge. */
APART void integrate_R(const Cell *cell, const vec *p, double rest, Stored *restrict c)
{
  LARGE vec r[POINTS][2];
  vec total = {0};
  const int count = repeats_first_point(cell, 1) ? 1 : POINTS;
  LOOP(q, count) {
    law_R(data_at(cell, q), pressure_at(q, p), r[q]);
    total += r[q][1];
  }
  if (STORAGE == GENERAL_STORAGE && any(~is_finite(total))) {
    const vec distance = rest + 1e-200 + 4 * EPSILON * largest(PRESSURES, p);
    LOOP(q, count) regularise_R(data_at(cell, q), pressure_at(q, p), distance, r[q]);
  }
  EACH(i, PRESSURES) {
    vec value = {0}, slope[PRESSURES];
    UNROLL(j, PRESSURES) slope[j] = splat(0);
    LOOP(q, count) {
      const vec test = count < POINTS ? cell->size : cell->dx[q] * pressure_basis(q, i);
      value += test * r[q][0];
      UNROLL(j, PRESSURES) slope[j] += test * r[q][1] * pressure_basis(q, j);
    }
    c->value[i] = value;
    UNROLL(j, PRESSURES) c->slope[i][j] = slope[j];
  }
}

/* Affine: C(0) and C'. Root: -C(-1) as the value, and C(1) as the slope. */
INLINE void prepare_storage(Cell *cell)
{
  vec p[PRESSURES];
  EACH(i, PRESSURES) p[i] = splat(STORAGE == ROOT_STORAGE ? -1 : 0);
  if (STORAGE == AFFINE_STORAGE || STORAGE == ROOT_STORAGE) integrate_R(cell, p, 0, &cell->storage);
  if (STORAGE == ROOT_STORAGE) {
    Stored above;
    p[0] = splat(1);
    integrate_R(cell, p, 0, &above);
    cell->storage.value[0] *= -1;
    cell->storage.slope[0][0] = above.value[0];
  }
}

INLINE vec root_coefficient(const Cell *cell, mask negative)
{
  return pick(negative, cell->storage.value[0], cell->storage.slope[0][0]);
}

INLINE void stored(const Cell *cell, const vec *p, double rest, Stored *c)
{
  if (STORAGE == GENERAL_STORAGE) {
    integrate_R(cell, p, rest, c);
  } else if (STORAGE == ROOT_STORAGE) {
    const vec factor = root_coefficient(cell, p[0] < 0), root = vsqrt(vabs(p[0]));
    c->value[0] = pick(p[0] < 0, -factor, factor) * root;
    c->slope[0][0] = 0.5 * factor / pick(root > 1e-100, root, vsqrt(splat(rest + 1e-200)));
  } else {
    const Stored *affine = &cell->storage;
    EACH(i, PRESSURES) {
      c->value[i] = STORAGE ? affine->value[i] + dot(PRESSURES, affine->slope[i], p) : splat(0);
      EACH(j, PRESSURES) c->slope[i][j] = STORAGE ? affine->slope[i][j] : splat(0);
    }
  }
}

/* The round-off in the cell's mass balance. */
INLINE vec mass_noise(const Cell *cell, const Stored *c, const vec *p)
{
  vec size = absolute_trace(PRESSURES, c->slope) * largest(PRESSURES, p);
  EACH(i, PRESSURES) size += vabs(cell->source[i]) + vabs(c->value[i]);
  return EPSILON * size;
}
