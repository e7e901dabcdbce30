/* Eliminates each cell's unknowns. With w_e the basis function of unit outward flux through e:
 *
 *     momentum, each facet e:   int G(u, p) . w_e - p + mu_e = 0
 *     mass:                     int R(p) + sum_e u_e - int f = 0
 *
 * printing.py pastes the includes in. generated.h holds the sizes, the tables, law_G and law_R.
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
  Lanes matrix[(FACETS + 1) * (FACETS + 1)], sums[FACETS + 1][SUMS];
  const vec compliance = given ? splat(0) : 1 / (now->conductance + now->stored.slope);
  const vec force = force_noise(cell), mass = mass_noise(cell, now, at->p);
  vec inflow[FACETS], balance = now->mass, flow = {0}, noise = mass, softness = {0};
  LOOP(f, FACETS) {
    inflow[f] = splat(0);
    softness += now->inverse[f][f] * (0.1 / FACETS); /* in a needle, it spills onto every facet */
    UNROLL(e, FACETS) inflow[f] += now->inverse[e][f];
  }
  LOOP(e, FACETS) {
    const vec flux = at->flux[e] + now->step.flux[e], share = now->outflow[e] * compliance;
    UNROLL(f, FACETS) matrix[e * n + f].all = now->inverse[e][f] - share * inflow[f];
    sums[e][RESIDUAL].all = -flux;
    flow += sums[e][FLOW].all = vabs(is_relaxed(task) ? at->flux[e] : flux);
    sums[e][DIAGONAL].all = vabs(matrix[e * n + e].all);
    /* Storage absorbs most of its own round-off, but no flux far below that means anything. */
    sums[e][NOISE].all = force * (now->inverse[e][e] + softness) + mass * (vabs(share) + 1e-4);
    noise += sums[e][NOISE].all;
    if (given) {
      matrix[e * n + FACETS].all = -now->outflow[e];
      matrix[FACETS * n + e].all = -inflow[e];
      balance += now->step.flux[e];
    }
  }
  if (given) {
    const vec diagonal = now->conductance + vmin(now->stored.slope, 1e30 * now->conductance);
    sums[FACETS][RESIDUAL].all = balance;
    sums[FACETS][FLOW].all = flow;
    sums[FACETS][DIAGONAL].all = matrix[n * n - 1].all = diagonal;
    sums[FACETS][NOISE].all = noise;
  }
  const int filled = task->cells - first < LANES ? task->cells - first : LANES;
  const int32_t *dofs = task->dofs + first * COLUMNS;
  Sums *totals = (Sums *)task->sums;
  double *restrict cell_matrices = task->matrices + first * n * n;
  LOOP(l, filled) {
    double *cell_matrix = cell_matrices + l * n * n;
    UNROLL(k, COLUMNS * COLUMNS) cell_matrix[k] = matrix[k].lane[l];
    UNROLL(e, COLUMNS) {
      const Lanes *s = sums[e];
      const Sums own = {s[0].lane[l], s[1].lane[l], s[2].lane[l], s[3].lane[l]};
      totals[dofs[l * n + e]] += own;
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
  prefetch(task->dofs + first * COLUMNS, sizeof(int32_t[LANES][COLUMNS]));
  prefetch(task->matrices + first * COLUMNS * COLUMNS, sizeof(vec[COLUMNS][COLUMNS]));
  UNROLL(e, FACETS + 1) {
    prefetch(task->start + e * task->stride + first, sizeof(vec));
    prefetch(task->state + e * task->stride + first, sizeof(vec));
  }
  LOOP(k, PARAMETERS)
  prefetch(task->parameters[k].values + first * task->parameters[k].cell_stride, sizeof(vec));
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
    load_geometry(task, first, &cell);
    load_data(task, first, &cell);
    prepare_storage(&cell);
    UNROLL(e, FACETS) at.flux[e] = load(task->start + e * task->stride + first);
    at.p = load(task->start + FACETS * task->stride + first);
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
    UNROLL(e, FACETS)
    store(task->state + e * task->stride + first, at.flux[e] + (double)solved * now.step.flux[e]);
    store(task->state + FACETS * task->stride + first, at.p + (double)solved * now.step.p);
  }
  task->unsymmetric = any(unsymmetric);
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
