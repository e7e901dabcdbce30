/* A line search for each lane, for a root of the slope: the residual tested with the step. */

typedef struct {
  vec length, short_of, beyond; /* the step length, and its bracket */
  vec first_slope;
  mask unguided; /* the slope is no guide: take the first point at which the laws are defined */
} Search;

INLINE mask is_acceptable(const Search *s, vec slope)
{
  const vec bound = -0.5 * s->first_slope;
  const mask good = (slope <= bound) & ((slope >= -bound) | (s->length == 1));
  return good | (s->short_of > 0.9 * s->beyond) | s->unguided;
}

/* Narrow the bracket of the lanes that were turned down, and choose their next length. */
APART void search_on(Search *s, vec slope, mask defined)
{
  const vec ratio = slope / s->first_slope;
  const mask too_long = ~defined | ~(ratio > 0);
  s->beyond = pick(too_long, s->length, s->beyond);
  s->short_of = pick(too_long, s->short_of, s->length);
  /* Exact for a quadratic law, such as Forchheimer's at speed. */
  const vec guess = pick(defined & (ratio < 0), vsqrt(1 / (1 - ratio)), splat(0.25));
  const vec between = pick(s->beyond > 4 * s->short_of, vsqrt(s->beyond * s->short_of),
                           0.5 * (s->beyond + s->short_of));
  s->length = pick(s->short_of > 0, between, s->length * vmax(guess, splat(1e-20)));
}

/* The lanes that took their step start on the next one. */
INLINE void restart_search(Search *s, mask taken, vec first_slope, mask unguided)
{
  s->length = pick(taken, splat(1), s->length);
  s->short_of = pick(taken, splat(0), s->short_of);
  s->first_slope = pick(taken, first_slope, s->first_slope);
  s->unguided = (taken & unguided) | (~taken & s->unguided);
}
