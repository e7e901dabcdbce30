/* What the caller passes. interface.py mirrors this file. */

#define UNKNOWNS (FLUXES + PRESSURES)                   /* a cell's own: fluxes, then pressures */
#define COLUMNS (MULTIPLIERS + P_IS_GLOBAL * PRESSURES) /* a cell's global unknowns */

enum { EXACT, LINEARISED, RELAXED }; /* how far a cell is solved */
enum { SOLVED, NOT_CONVERGED, G_NOT_MONOTONE, R_NOT_MONOTONE, G_NOT_FINITE, R_NOT_FINITE,
       BAD_MOBILITY };
enum { RESIDUAL, FLOW, DIAGONAL, NOISE, SUMS }; /* what is summed for each global unknown */

/* Values at quadrature points. A stride of 0 repeats them. */
typedef struct {
  const double *values;
  int64_t cell_stride, point_stride;
} Field;

/* The slopes of G, and of an infinitely steep R, are taken no nearer to zero than this. */
typedef struct {
  double speed, pressure;
} Cutoff;

/* Arrays over cells are padded to `stride`, a multiple of LANES, with copies of the last cell. */
typedef struct {
  int64_t cells, stride;
  const double *coordinates; /* [node][3] */
  const int32_t *nodes;      /* [stride][NODES] */
  const int32_t *slots;      /* [stride][COLUMNS], into high, low, diagonal and sums */
  const Field *parameters;
  Field source, added_resistance, flux_exponent;
  const double *high, *low; /* the global unknowns, as sums of two doubles */
  const double *start;      /* [UNKNOWNS][stride], of the last linearisation */
  const double *diagonal;   /* of the global Jacobian there */
  int64_t solve;
  Cutoff at_start, later;
  int64_t lags_downstream; /* whether the Jacobian has m depend on the inflow facets alone */

  double *state;    /* like start: the point of this linearisation */
  double *matrices; /* [cells][COLUMNS][COLUMNS] */
  double *sums;     /* [slot][SUMS], added to */
  int64_t failure, failed_cell, unsymmetric;
} Task;
