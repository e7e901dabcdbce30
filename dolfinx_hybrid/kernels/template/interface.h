/* What the caller passes. kernel.py mirrors this file. */

#define COLUMNS (FACETS + P_IS_GLOBAL) /* a cell's global unknowns */

enum { EXACT, LINEARISED, RELAXED }; /* how far a cell is solved */
enum { SOLVED, NOT_CONVERGED, G_NOT_MONOTONE, R_NOT_MONOTONE, G_NOT_FINITE, R_NOT_FINITE };
enum { RESIDUAL, FLOW, DIAGONAL, NOISE, SUMS }; /* what is summed for each global unknown */

/* Values at quadrature points. A stride of 0 repeats them. */
typedef struct {
  const double *values;
  int64_t cell_stride, point_stride;
} Field;

/* Slopes that are wanted nearer to zero than this are taken at this distance. */
typedef struct {
  double speed, pressure;
} Rest;

/* Arrays over cells are padded to `stride`, a multiple of LANES, with copies of the last cell. */
typedef struct {
  int64_t cells, stride;
  const double *coordinates; /* [node][3] */
  const int32_t *nodes;      /* [stride][NODES] */
  const int32_t *dofs;       /* [stride][COLUMNS] */
  const Field *parameters;
  Field source, added_resistance, flux_exponent;
  const double *high, *low; /* the global unknowns, as sums of two doubles */
  const double *start;      /* [FACETS + 1][stride]: fluxes and p of the last linearisation */
  const double *diagonal;   /* of the global Jacobian there */
  int64_t solve;
  Rest at_start, later;

  double *state;    /* like start: the point of this linearisation */
  double *matrices; /* [cells][COLUMNS][COLUMNS] */
  double *sums;     /* [dof][SUMS], added to */
  int64_t failure, failed_cell, unsymmetric;
} Task;
