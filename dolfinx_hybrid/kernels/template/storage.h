/* C(p), the integral of R over the cell, and its inverse. */

#define NO_STORAGE 0
#define AFFINE_STORAGE 1
#define ROOT_STORAGE 2
#define GENERAL_STORAGE 3

typedef struct {
  vec value, slope;
} Stored;

APART Stored integrate_R(const Cell *cell, vec p)
{
  Stored c = {{0}, {0}};
  LOOP(q, POINTS) {
    vec r[2];
    law_R(cell->data[q], p, r);
    c.value += cell->dx[q] * r[0];
    c.slope += cell->dx[q] * r[1];
  }
  return c;
}

INLINE void prepare_storage(Cell *cell)
{
  if (STORAGE == AFFINE_STORAGE) {
    const Stored c = integrate_R(cell, splat(0));
    cell->storage[0] = c.value;
    cell->storage[1] = c.slope;
  } else if (STORAGE == ROOT_STORAGE) {
    cell->storage[0] = -integrate_R(cell, splat(-1)).value;
    cell->storage[1] = integrate_R(cell, splat(1)).value;
  }
}

/* An infinite slope is replaced by the one at `rest` from p, or by one that is merely huge. */
INLINE Stored stored(const Cell *cell, vec p, double rest)
{
  if (STORAGE == NO_STORAGE) return (Stored){{0}, {0}};
  if (STORAGE == AFFINE_STORAGE)
    return (Stored){cell->storage[0] + cell->storage[1] * p, cell->storage[1]};
  if (STORAGE == ROOT_STORAGE) {
    const vec c = pick(p < 0, cell->storage[0], cell->storage[1]), root = vsqrt(vabs(p));
    const vec safe_root = pick(root > 1e-100, root, vsqrt(splat(rest + 1e-200)));
    return (Stored){pick(p < 0, -c, c) * root, 0.5 * c / safe_root};
  }
  Stored c = integrate_R(cell, p);
  const mask steep = ~is_finite(c.slope);
  if (any(steep)) {
    const vec limits = integrate_R(cell, p + 1e-280).value + integrate_R(cell, p - 1e-280).value;
    const vec slope = integrate_R(cell, p + (rest + 1e-200 + 4 * EPSILON * vabs(p))).slope;
    c.value = pick(c.value != c.value, 0.5 * limits, c.value);
    c.slope = pick(steep, pick(is_finite(slope), slope, splat(0)), c.slope);
  }
  return c;
}

/* Halfway in the order of the doubles, so that 64 bisections find any root, however near to 0. */
INLINE vec halfway(vec a, vec b)
{
  const mask i = (mask)a ^ ((mask)a >> 63 & INT64_MAX), j = (mask)b ^ ((mask)b >> 63 & INT64_MAX);
  const mask k = (i >> 1) + (j >> 1);
  return (vec)(k ^ (k >> 63 & INT64_MAX));
}

/* The p with C(p) + conductance (p - guess) = mass. With conductance 0, that is C's inverse.
 * The search goes no further than a function of `least_slope` would need. */
INLINE vec invert_storage(const Cell *cell, vec mass, vec conductance, vec least_slope, vec guess,
                          mask wanted)
{
  if (STORAGE == AFFINE_STORAGE)
    return guess + (mass - stored(cell, guess, 0).value) / (cell->storage[1] + conductance);
  if (STORAGE == ROOT_STORAGE) {
    const vec b = mass + conductance * guess;
    const vec c = pick(b < 0, cell->storage[0], cell->storage[1]);
    const vec root = pick(b == 0, b, 2 * b / (c + vsqrt(c * c + 4 * conductance * vabs(b))));
    return root * vabs(root);
  }
  vec p = guess, below = p, above = p, last = splat(INFINITE);
  LOOP(iteration, 200) {
    const Stored c = stored(cell, p, 0);
    const vec pull = conductance * (p - guess), excess = c.value + pull - mass;
    const mask too_high = (excess > 0) | ((excess != excess) & (p > guess));
    if (iteration == 0) {
      const vec reach = pick(is_finite(excess), 2 * vabs(excess) / least_slope, splat(INFINITE));
      below = p - reach, above = p + reach;
    }
    above = pick(too_high, p, above);
    below = pick(too_high, below, p);
    const vec newton = p - excess / (c.slope + conductance), middle = halfway(below, above);
    const vec round_off = 4 * EPSILON * (vabs(mass) + (c.slope + conductance) * vabs(p));
    wanted &= ~((vabs(excess) <= round_off) & is_finite(excess));
    wanted &= (middle > below) & (middle < above) & ((excess == excess) | (p != guess));
    if (!any(wanted)) break;
    const mask trusted = (newton > below) & (newton < above) & (vabs(excess) < 0.3 * last);
    p = pick(wanted, pick(trusted, newton, middle), p);
    last = pick(trusted, vabs(excess), splat(INFINITE));
  }
  return p;
}
