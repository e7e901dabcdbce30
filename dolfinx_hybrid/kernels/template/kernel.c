/* Eliminates each cell's unknowns. With w_e the basis function of unit outward flux through e:
 *
 *     momentum, each facet e:   int G(u, p) . w_e - p + mu_e = 0
 *     mass:                     int R(p) + sum_e u_e - int f = 0
 *
 * source.py pastes the includes in. generated.h holds the sizes, the tables, law_G and law_R.
 */
#include "simd.h"
#include "generated.h"
#include "interface.h"
#include "cell.h"
#include "resistance.h"
#include "storage.h"
#include "step.h"
#include "newton.h"

typedef union {
  vec all;
  double lane[LANES];
} Lanes;
typedef double Sums __attribute__((vector_size(8 * SUMS), aligned(8)));

/* Add the cells' share of the global residual, which is minus the outward fluxes, and write its
 * Jacobian. Where p is global, it and the mass balance make one more column and row. */
INLINE void condense(Task *task, int64_t first, const Cell *cell, const State *at,
                     const Linearisation *now)
{
  const int given = P_IS_GLOBAL, n = COLUMNS;
  Lanes matrix[(MULTIPLIERS + 1) * (MULTIPLIERS + 1)], sums[MULTIPLIERS + 1][SUMS];
  const vec compliance = given ? splat(0) : 1 / (now->conductance + now->stored.slope);
  const vec force = force_noise(cell), mass = mass_noise(cell, now, at->p);
  vec inflow[FLUXES], balance = now->mass, flow = {0}, noise = mass, spill = {0};
  LOOP(f, FLUXES) {
    inflow[f] = splat(0);
    spill += now->inverse[f][f] * (0.1 / FLUXES); /* a thin cell's round-off reaches all facets */
    UNROLL(e, FLUXES) inflow[f] += now->inverse[e][f];
  }
  LOOP(e, MULTIPLIERS) {
    const vec flux = at->flux[e] + now->step.flux[e], share = now->outflow[e] * compliance;
    UNROLL(f, MULTIPLIERS) matrix[e * n + f].all = now->inverse[e][f] - share * inflow[f];
    sums[e][RESIDUAL].all = -flux;
    flow += sums[e][FLOW].all = vabs(is_relaxed(task) ? at->flux[e] : flux);
    sums[e][DIAGONAL].all = vabs(matrix[e * n + e].all);
    /* Storage absorbs most of its own round-off, but no flux far below that means anything. */
    sums[e][NOISE].all = force * (now->inverse[e][e] + spill) + mass * (vabs(share) + 1e-4);
    noise += sums[e][NOISE].all;
    if (given) {
      matrix[e * n + MULTIPLIERS].all = -now->outflow[e];
      matrix[MULTIPLIERS * n + e].all = -inflow[e];
      balance += now->step.flux[e];
    }
  }
  if (given) {
    const vec diagonal = now->conductance + vmin(now->stored.slope, 1e30 * now->conductance);
    sums[MULTIPLIERS][RESIDUAL].all = balance;
    sums[MULTIPLIERS][FLOW].all = flow;
    sums[MULTIPLIERS][DIAGONAL].all = matrix[n * n - 1].all = diagonal;
    sums[MULTIPLIERS][NOISE].all = noise;
  }
  const int filled = task->cells - first < LANES ? task->cells - first : LANES;
  const int32_t *slots = task->slots + first * COLUMNS;
  Sums *totals = (Sums *)task->sums;
  double *restrict cell_matrices = task->matrices + first * n * n;
  LOOP(l, filled) {
    double *cell_matrix = cell_matrices + l * n * n;
    UNROLL(k, COLUMNS * COLUMNS) cell_matrix[k] = matrix[k].lane[l];
    UNROLL(e, COLUMNS) {
      const Lanes *s = sums[e];
      const Sums own = {s[0].lane[l], s[1].lane[l], s[2].lane[l], s[3].lane[l]};
      totals[slots[l * n + e]] += own;
    }
  }
}

INLINE void prefetch(const void *from, int bytes)
{
  UNROLL(line, (bytes + 63) / 64) __builtin_prefetch((const char *)from + 64 * line);
}

/* A batch streams through more arrays than the CPU follows by itself. */
INLINE void prefetch_batch(const Task *task, int64_t first)
{
  if (first >= task->cells) return;
  prefetch(task->nodes + first * NODES, sizeof(int32_t[LANES][NODES]));
  prefetch(task->slots + first * COLUMNS, sizeof(int32_t[LANES][COLUMNS]));
  prefetch(task->matrices + first * COLUMNS * COLUMNS, sizeof(vec[COLUMNS][COLUMNS]));
  UNROLL(e, UNKNOWNS) {
    prefetch(task->start + e * task->stride + first, sizeof(vec));
    prefetch(task->state + e * task->stride + first, sizeof(vec));
  }
  LOOP(k, PARAMETERS)
  prefetch(task->parameters[k].values + first * task->parameters[k].cell_stride, sizeof(vec));
}

APART void load_batch(const Task *task, int64_t first, Cell *restrict cell, State *restrict at)
{
  load_geometry(task, first, cell);
  load_data(task, first, cell);
  prepare_storage(cell);
  UNROLL(e, FLUXES) at->flux[e] = load(task->start + e * task->stride + first);
  at->p = load(task->start + FLUXES * task->stride + first);
}

/* Stops at the first cell that fails. */
void eliminate(Task *task)
{
  mask unsymmetric = {0};
  task->failure = 0;
  for (int64_t first = 0; first < task->cells; first += LANES) {
    Cell cell;
    State at;
    Linearisation now;
    prefetch_batch(task, first + 2 * LANES);
    load_batch(task, first, &cell, &at);
    if (P_IS_GLOBAL) at.p = cell.given_p;

    const mask failure = solve_cells(task, first, &cell, &at, &now);
    if (any(failure != 0))
      LOOP(l, LANES) if (failure[l]) {
        task->failure = failure[l];
        task->failed_cell = first + l;
        return;
      }
    unsymmetric |= now.unsymmetric;
    if (!P_IS_GLOBAL) refine_mass_balance(&now);
    condense(task, first, &cell, &at, &now);

    const int solved = IS_LINEAR || !(task->solve == LINEARISED || is_relaxed(task));
    UNROLL(e, FLUXES)
    store(task->state + e * task->stride + first, at.flux[e] + (double)solved * now.step.flux[e]);
    store(task->state + FLUXES * task->stride + first, at.p + (double)solved * now.step.p);
  }
  task->unsymmetric = any(unsymmetric);
}

/* At task->start, and with F the equations above: inverses[stride][UNKNOWNS][UNKNOWNS] of F's
 * Jacobian in the cell's own unknowns, and couplings[stride][UNKNOWNS][MULTIPLIERS], dF/dmu. */
void differentiate(const Task *task, double *inverses, double *couplings)
{
  for (int64_t first = 0; first < task->cells; first += LANES) {
    Cell cell;
    State at;
    Linearisation now;
    Lanes inverse[UNKNOWNS][UNKNOWNS];
    load_batch(task, first, &cell, &at);
    linearise(task, &cell, &at, &task->at_start, 0, &now);
    const vec compliance = 1 / (now.conductance + now.stored.slope);
    LOOP(f, UNKNOWNS) {
      vec dp = f < FLUXES ? splat(0) : compliance;
      if (f < FLUXES) LOOP(e, FLUXES) dp -= compliance * now.inverse[e][f];
      inverse[FLUXES][f].all = dp;
      LOOP(e, FLUXES)
      inverse[e][f].all = (f < FLUXES ? now.inverse[e][f] : splat(0)) + now.outflow[e] * dp;
    }
    LOOP(l, LANES) LOOP(e, UNKNOWNS) {
      const int64_t row = (first + l) * UNKNOWNS + e;
      LOOP(f, UNKNOWNS) inverses[row * UNKNOWNS + f] = inverse[e][f].lane[l];
      LOOP(f, MULTIPLIERS) couplings[row * MULTIPLIERS + f] = e == f;
    }
  }
}

/* weights[POINTS][stride] of the quadrature rule, and the sign of each cell's Jacobian. */
void measure(const Task *task, double *weights, double *orientation)
{
  for (int64_t first = 0; first < task->cells; first += LANES) {
    Cell cell;
    load_geometry(task, first, &cell);
    LOOP(q, POINTS) store(weights + q * task->stride + first, cell.dx[q]);
    store(orientation + first, cell.orientation);
  }
}
