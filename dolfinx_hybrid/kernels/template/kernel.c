/* Eliminates each cell's unknowns: the fluxes in u = sum_e u_e w_e, and p at its nodes.
 *
 *     momentum, each flux function w_e:   int G(u, p) . w_e - int p div w_e + mu_e = 0
 *     mass, each pressure function q_i:   int R(p) q_i + int q_i div u - int f q_i = 0
 *
 * Facet fluxes come first: u_e is the integral of u . n times the function of multiplier mu_e.
 * The interior fluxes have no mu_e. The q_i sum to one, as do the multiplier functions of a facet.
 * At degree 1, u_e is the outflow through facet e, and int p div w_e = p.
 *
 * With a mobility m, G takes u / m, and m depends on the multipliers (mobility.h).
 *
 * source.py pastes the includes in. generated.h holds the sizes, the tables, law_G and law_R.
 */
#include "simd.h"
#include "generated.h"
#include "interface.h"
#include "dense.h"
#include "cell.h"
#include "resistance.h"
#include "darcy.h"
#include "mobility.h"
#include "storage.h"
#include "step.h"
#include "search.h"
#include "balance.h"
#include "newton.h"

typedef union {
  vec all;
  double lane[LANES];
} Lanes;
typedef double Sums __attribute__((vector_size(8 * SUMS), aligned(8)));

INLINE int is_solved(const Task *task)
{
  return IS_LINEAR || !(task->solve == LINEARISED || is_relaxed(task));
}

/* Add the cells' share of the global residual, which is minus the outward fluxes, and write its
 * Jacobian. Where p is global (degree 1), it and the mass balance make one more column and row. */
INLINE void condense(Task *task, int64_t first, const Cell *cell, const State *at,
                     const Linearisation *now)
{
  const int given = P_IS_GLOBAL, n = COLUMNS;
  const Response *response = &now->response;
  LARGE Lanes matrix[(MULTIPLIERS + 1) * (MULTIPLIERS + 1)], sums[MULTIPLIERS + 1][SUMS];
  LARGE vec inflow[MULTIPLIERS][PRESSURES];
  const vec force = force_noise(cell), mass = mass_noise(cell, &now->stored, at->p);
  /* The round-off of a thin cell reaches all its facets. */
  const vec spill = absolute_trace(FLUXES, now->inverse) * (0.1 / FLUXES);
  vec balance = now->mass[0], flow = {0}, noise = mass;
  LOOP(f, MULTIPLIERS) inflow_from(now, f, inflow[f]);
  vec carried[FLUXES], log_slope[MULTIPLIERS], net = {0};
  if (HAS_MOBILITY) {
    EACH(e, FLUXES) net += carried[e] = at->flux[e] + (double)is_solved(task) * now->step.flux[e];
    const mask lags = (mask){0} - task->lags_downstream;
    const vec least_inflow = 0.1 * largest(FLUXES, carried);
    EACH(e, MULTIPLIERS)
    log_slope[e] = pick(lags & (carried[e] > -least_inflow), splat(0), cell->log_slope[e]);
  }
  LOOP(e, MULTIPLIERS) {
    const vec flux = at->flux[e] + now->step.flux[e];
    vec share[PRESSURES];
    share_of(now, e, share);
    EACH(f, MULTIPLIERS)
    matrix[e * n + f].all = now->inverse[e][f] - dot(PRESSURES, share, inflow[f]);
    sums[e][RESIDUAL].all = -flux;
    flow += sums[e][FLOW].all = vabs(is_relaxed(task) ? at->flux[e] : flux);
    sums[e][DIAGONAL].all = vabs(matrix[e * n + e].all);
    /* Storage absorbs most of its own round-off, but no flux far below that means anything. */
    const vec unabsorbed = (largest(PRESSURES, share) + 1e-4) * (1. / PRESSURES);
    noise += sums[e][NOISE].all = force * (now->inverse[e][e] + spill) + mass * unabsorbed;
    if (HAS_MOBILITY) {
      /* At fixed p the fluxes grow in proportion to m. Then p moves to restore the mass balance. */
      const vec by_log = carried[e] - share[0] * net;
      EACH(f, MULTIPLIERS) matrix[e * n + f].all -= by_log * log_slope[f];
      const vec size = vabs(by_log) * largest(MULTIPLIERS, cell->log_slope);
      sums[e][DIAGONAL].all += vabs(by_log * log_slope[e]);
      sums[e][NOISE].all += size * EPSILON * vabs(cell->level_high);
    }
    if (given) {
      matrix[e * n + MULTIPLIERS].all = -response->outflow[e][0];
      matrix[MULTIPLIERS * n + e].all = -inflow[e][0];
      balance += now->step.flux[e];
    }
  }
  if (given) {
    const vec conductance = response->conductance[0][0];
    const vec diagonal = conductance + vmin(response->storage_slope, 1e30 * conductance);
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
    EACH(k, COLUMNS * COLUMNS) cell_matrix[k] = matrix[k].lane[l];
    EACH(e, COLUMNS) {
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
  if (first >= task->cells || PRESSURES > 1) return; /* large cells are bound by arithmetic */
  prefetch(task->nodes + first * NODES, sizeof(int32_t[LANES][NODES]));
  prefetch(task->slots + first * COLUMNS, sizeof(int32_t[LANES][COLUMNS]));
  prefetch(task->matrices + first * COLUMNS * COLUMNS, sizeof(vec[COLUMNS][COLUMNS]));
  EACH(e, UNKNOWNS) {
    prefetch(task->start + e * task->stride + first, sizeof(vec));
    prefetch(task->state + e * task->stride + first, sizeof(vec));
  }
  LOOP(k, PARAMETERS)
  prefetch(task->parameters[k].values + first * task->parameters[k].cell_stride, sizeof(vec));
}

APART void load_batch(const Task *task, int64_t first, Cell *restrict cell, State *restrict at)
{
  load_data(task, first, cell);
  load_geometry(task, first, !IS_DARCY || HAS_MOBILITY || !cell->is_uniform, cell);
  prepare_storage(cell);
  apply_mobility(task, cell);
  prepare_darcy(cell);
  EACH(k, UNKNOWNS) at->all[k] = load(task->start + k * task->stride + first);
}

/* Stops at the first cell that fails. */
void eliminate(Task *task)
{
  mask unsymmetric = {0};
  task->failure = 0;
  for (int64_t first = 0; first < task->cells; first += LANES) {
    LARGE Cell cell;
    State at;
    LARGE Linearisation now;
    prefetch_batch(task, first + 2 * LANES);
    load_batch(task, first, &cell, &at);
    if (P_IS_GLOBAL) at.p[0] = cell.given_p;

    mask failure = solve_cells(task, first, &cell, &at, &now);
    if (HAS_MOBILITY) failure = fail_where(~is_finite(cell.mobility), BAD_MOBILITY, failure);
    if (any(failure != 0))
      LOOP(l, LANES) if (failure[l]) {
        task->failure = failure[l];
        task->failed_cell = first + l;
        return;
      }
    unsymmetric |= now.unsymmetric;
    if (!P_IS_GLOBAL) refine_mass_balance(&now);
    condense(task, first, &cell, &at, &now);

    const int solved = is_solved(task);
    EACH(k, UNKNOWNS)
    store(task->state + k * task->stride + first, at.all[k] + (double)solved * now.step.all[k]);
  }
  task->unsymmetric = any(unsymmetric);
}

/* At task->start, and with F the equations above: inverses[stride][UNKNOWNS][UNKNOWNS] of F's
 * Jacobian in the cell's own unknowns, and couplings[stride][UNKNOWNS][MULTIPLIERS], dF/dmu. */
void differentiate(const Task *task, double *inverses, double *couplings)
{
  for (int64_t first = 0; first < task->cells; first += LANES) {
    LARGE Cell cell;
    State at;
    LARGE Linearisation now;
    load_batch(task, first, &cell, &at);
    linearise(task, &cell, &at, &task->at_start, 0, &now);
    if (P_IS_GLOBAL)
      now.compliance[0][0] = 1 / (now.response.conductance[0][0] + now.response.storage_slope);
    vec by_log[UNKNOWNS] = {{0}}; /* dF / d log m, which is -A u */
    if (HAS_MOBILITY) {
      LARGE vec A[FLUXES][FLUXES];
      LOOP(e, FLUXES) LOOP(f, FLUXES) A[e][f] = now.inverse[e][f];
      invert(FLUXES, G_IS_SYMMETRIC, A);
      LOOP(e, FLUXES) by_log[e] = -dot(FLUXES, A[e], at.flux);
    }
    LOOP(f, UNKNOWNS) {
      vec right[PRESSURES], dp[PRESSURES];
      if (f < FLUXES) inflow_from(&now, f, right);
      LOOP(i, PRESSURES) right[i] = f < FLUXES ? -right[i] : splat(f == FLUXES + i);
      LOOP(i, PRESSURES) dp[i] = dot(PRESSURES, now.compliance[i], right);
      LOOP(e, UNKNOWNS) {
        Lanes entry = {e < FLUXES ? dot(PRESSURES, now.response.outflow[e], dp) : dp[e - FLUXES]};
        if (e < FLUXES && f < FLUXES) entry.all += now.inverse[e][f];
        Lanes coupling = {splat(e == f)};
        if (HAS_MOBILITY && f < MULTIPLIERS) coupling.all += by_log[e] * cell.log_slope[f];
        LOOP(l, LANES) {
          const int64_t row = (first + l) * UNKNOWNS + e;
          inverses[row * UNKNOWNS + f] = entry.lane[l];
          if (f < MULTIPLIERS) couplings[row * MULTIPLIERS + f] = coupling.lane[l];
        }
      }
    }
  }
}

#include "moves.h"

/* weights[rows][stride] of the quadrature rule, and the sign of each cell's Jacobian. `rows` is
 * POINTS, or 1 if one weight is to stand for all of a cell's. Returns 0 where it cannot. */
int measure(const Task *task, int rows, double *weights, double *orientation)
{
  for (int64_t first = 0; first < task->cells; first += LANES) {
    LARGE Cell cell;
    load_geometry(task, first, 0, &cell);
    for (int q = rows; q < POINTS; q++)
      if (any(~(vabs(cell.dx[q] - cell.dx[0]) <= 8 * EPSILON * cell.dx[0]))) return 0;
    LOOP(q, rows) store(weights + q * task->stride + first, cell.dx[q]);
    store(orientation + first, cell.orientation);
  }
  return 1;
}
