/* balance_mass brings a trial point back onto the mass balance, C(p) + B u = source. It solves
 *
 *     C(p) + K (p - guess) = source - B u
 *
 * for p, from the trial pressure `guess`, and moves the fluxes by outflow (p - guess). That leaves
 * the linearised momentum equations as they were. `from` is the last accepted point, and
 * `response` is of its linearisation.
 */

#if PRESSURES == 1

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
  Stored at;
  if (STORAGE == AFFINE_STORAGE) {
    stored(cell, &guess, 0, &at);
    return guess + (mass - at.value[0]) / (at.slope[0][0] + conductance);
  }
  if (STORAGE == ROOT_STORAGE) {
    const vec b = mass + conductance * guess;
    const vec c = root_coefficient(cell, b < 0);
    const vec root = pick(b == 0, b, 2 * b / (c + vsqrt(c * c + 4 * conductance * vabs(b))));
    return root * vabs(root);
  }
  vec p = guess, below = p, above = p, last = splat(INFINITE);
  LOOP(iteration, 200) {
    stored(cell, &p, 0, &at);
    const vec excess = at.value[0] + conductance * (p - guess) - mass;
    const vec slope = at.slope[0][0] + conductance;
    const mask too_high = (excess > 0) | ((excess != excess) & (p > guess));
    if (iteration == 0) {
      const vec reach = pick(is_finite(excess), 2 * vabs(excess) / least_slope, splat(INFINITE));
      below = p - reach, above = p + reach;
    }
    above = pick(too_high, p, above);
    below = pick(too_high, below, p);
    const vec newton = p - excess / slope, middle = halfway(below, above);
    const vec round_off = 4 * EPSILON * (vabs(mass) + slope * vabs(p));
    wanted &= ~((vabs(excess) <= round_off) & is_finite(excess));
    wanted &= (middle > below) & (middle < above) & ((excess == excess) | (p != guess));
    if (!any(wanted)) break;
    const mask trusted = (newton > below) & (newton < above) & (vabs(excess) < 0.3 * last);
    p = pick(wanted, pick(trusted, newton, middle), p);
    last = pick(trusted, vabs(excess), splat(INFINITE));
  }
  return p;
}

/* The nested elimination drops K: it moves p alone, to the inverse of C. It keeps K where C is too
 * flat to invert. */
INLINE void balance_mass(const Cell *cell, const Response *response, const State *from,
                         mask wanted, State *trial)
{
  const vec conductance = response->conductance[0][0];
  vec mass = cell->source[0];
  UNROLL(e, FLUXES) mass -= trial->flux[e];
  const mask alone = (response->storage_slope > 1e-6 * vabs(conductance)) & -(IS_NESTED);
  const vec kept = pick(alone, splat(0), vabs(conductance));
  const vec least_slope = vmax(kept, 1e-9 * vabs(conductance));
  const vec p = invert_storage(cell, mass, kept, least_slope, trial->p[0], wanted);
  trial->p[0] = pick(wanted, p, trial->p[0]);
  Stored c;
  stored(cell, trial->p, 0, &c);
  const vec rise = (mass - c.value[0]) / conductance;
  UNROLL(e, FLUXES)
  trial->flux[e] += pick(wanted & ~alone, response->outflow[e][0] * rise, splat(0));
}

#else

/* No bracket holds several pressures. The equation is the gradient of a convex function, so
 * Newton's method with a line search solves it. A lane in which that fails keeps its guess. */
APART void balance_mass(const Cell *cell, const Response *response, const State *from, mask wanted,
                        State *trial)
{
  LARGE Stored c;
  vec fixed[PRESSURES], point[PRESSURES], step[PRESSURES], p[PRESSURES], rise[PRESSURES];
  LOOP(i, PRESSURES) fixed[i] = -cell->source[i], point[i] = from->p[i], step[i] = splat(0);
  add_divergence(trial->flux, 1, fixed);
  vec enough = 1e-6 * largest(FLUXES, trial->flux);
  Search search = {splat(1), splat(0), splat(1), splat(-1), ~(mask){0}};
  mask solved = {0};
  for (int count = 0; count < 100 && any(wanted); count++) {
    vec excess[PRESSURES], newton[PRESSURES];
    LOOP(i, PRESSURES) {
      p[i] = pick(wanted, point[i] + search.length * step[i], point[i]);
      rise[i] = p[i] - trial->p[i];
    }
    stored(cell, p, 0, &c);
    LOOP(i, PRESSURES) {
      excess[i] = c.value[i] + fixed[i] + dot(PRESSURES, response->conductance[i], rise);
      LOOP(j, PRESSURES) c.slope[i][j] += response->conductance[i][j];
    }
    const vec slope = dot(PRESSURES, excess, step), noise = 4 * mass_noise(cell, &c, p);
    const mask defined = is_finite(slope + noise);
    if (count == 0) enough = vmin(enough, 1e-3 * largest(PRESSURES, excess));
    const mask done = wanted & defined & (largest(PRESSURES, excess) <= enough + noise);
    const mask taken = done | (wanted & defined & is_acceptable(&search, slope));
    LOOP(i, PRESSURES) point[i] = pick(taken, p[i], point[i]);
    /* If the last point balances already, the step is within this test's round-off. The lane keeps
     * its guess, because going back to that point would undo the same step for ever. */
    if (count > 0) solved |= done;
    wanted &= ~done;
    if (!any(wanted)) break;
    if (any(wanted & ~taken)) search_on(&search, slope, defined);

    invert(PRESSURES, IS_SYMMETRIC, c.slope);
    LOOP(i, PRESSURES) newton[i] = -dot(PRESSURES, c.slope[i], excess);
    LOOP(i, PRESSURES) step[i] = pick(taken, newton[i], step[i]);
    restart_search(&search, taken, dot(PRESSURES, excess, newton), (mask){0});
    wanted &= search.first_slope < 0;
  }
  LOOP(i, PRESSURES) {
    rise[i] = pick(solved, point[i] - trial->p[i], splat(0));
    trial->p[i] = pick(solved, point[i], trial->p[i]);
  }
  LOOP(e, FLUXES) trial->flux[e] += dot(PRESSURES, response->outflow[e], rise);
}

#endif
