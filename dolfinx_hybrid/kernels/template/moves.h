/* How far each multiplier may follow a Newton step, as the mobility changes on the way.
 *
 * The step expects a facet's flow to change by about diagonal * move. In dry soil, whose mobility
 * grows by many orders as it wets, a far shorter move does that. A move that dries a facet is
 * bounded too: the residual of a cell with no mobility left is small wherever its facets are.
 */
#if HAS_MOBILITY

#define MOST_UNFORESEEN 0.25 /* of the expected change, by which the present flux may change more */
#define LEAST_KEPT 0.1       /* of a facet's mobility */
#define NEGLIGIBLE 1e-3      /* a facet's mobility in its cell, or a cell's conductance at a facet */

/* The share of facet e's move that this cell allows, by bisection. */
INLINE vec allowed_share(const Task *task, const Cell *cell, int e, vec move, vec diagonal,
                         vec conductance, vec flux)
{
  const vec p = facet_pressure(cell, e), carried = cell->weight[e] * flux;
  vec here[2], there[2];
  facet_mobility(task, cell, p, here);
  const vec slope = vabs(here[1] / cell->mobility);
  const vec most_carried = MOST_UNFORESEEN * (diagonal + carried * slope) * vabs(move);
  const mask matters =
      (here[0] > NEGLIGIBLE * cell->mobility) & (conductance > NEGLIGIBLE * diagonal);

  vec share = splat(1), trial = share, low = {0}, high = share;
  mask wanted = move != 0;
  for (int count = 0; count < 64 && any(wanted); count++) {
    facet_mobility(task, cell, p + trial * move, there);
    const vec gain = (there[0] - here[0]) / cell->mobility;
    /* The part of each bound that the trial uses up. */
    const vec by_move = gain * conductance * trial / (FACETS * diagonal);
    const vec by_flux = carried * (vabs(gain) - slope * trial * vabs(move)) / most_carried;
    const vec by_drying = pick(matters, LEAST_KEPT * here[0] / there[0], splat(0));
    const vec used = vmax(vmax(by_flux, by_move), by_drying);
    const mask fits = (used <= 1) & (there[0] > 0);
    low = pick(fits, trial, low), high = pick(fits, high, trial);
    share = pick(wanted, low, share);
    wanted &= ~(fits & ((used > 0.7) | (trial == 1)));
    trial = halfway(low, high);
  }
  return share;
}

/* Lowers shares[slot], which start at 1, to the part of moves[slot] that each cell allows. */
void limit_moves(const Task *task, const double *moves, double *shares)
{
  for (int64_t first = 0; first < task->cells; first += LANES) {
    LARGE Cell cell;
    State at;
    LARGE Linearisation now;
    load_batch(task, first, &cell, &at);
    linearise(task, &cell, &at, &task->at_start, 0, &now);
    LOOP(e, FACETS) {
      const int32_t *slots = task->slots + first * COLUMNS + e;
      const Lanes share = {allowed_share(task, &cell, e, gather(moves, slots, COLUMNS, 1),
                                         gather(task->diagonal, slots, COLUMNS, 1),
                                         now.inverse[e][e], largest(FLUXES, at.flux))};
      LOOP(l, LANES) {
        double *least = shares + slots[l * COLUMNS];
        if (share.lane[l] < *least) *least = share.lane[l];
      }
    }
  }
}

#endif
