/* Lookup in a tabulated function, as tabulated.py packs it. */
#ifndef TABLE_H
#define TABLE_H

typedef struct {
  double points, first_x, inverse_step; /* the last is 0 unless the points are evenly spaced */
  double pieces[][5];                   /* [points + 1]: a cubic's origin and coefficients */
} Table;

typedef struct {
  const double *lane[LANES];
} Piece;

/* A NaN gives some valid piece. */
INLINE Piece piece_at(vec address, vec x)
{
  const Table *table = (const Table *)(uintptr_t)(int64_t)address[0];
  Piece piece;
  if (table->inverse_step > 0) {
    const vec position = (x - table->first_x) * table->inverse_step + 1;
    const vec inside = vmin(vmax(position, splat(0)), splat(table->points));
    typedef int32_t indices __attribute__((vector_size(4 * LANES)));
    const indices index = __builtin_convertvector(inside, indices);
    UNROLL(l, LANES) piece.lane[l] = table->pieces[index[l]];
    return piece;
  }
  /* All lanes bisect in step, and without a branch. */
  UNROLL(l, LANES) piece.lane[l] = table->pieces[0];
  for (int64_t count = (int64_t)table->points + 1; count > 1; count -= count / 2) {
    const int64_t half = 5 * (count / 2);
    UNROLL(l, LANES) piece.lane[l] += half & -(int64_t)(x[l] >= piece.lane[l][half]);
  }
  return piece;
}

INLINE vec column_of(Piece piece, vec column)
{
#define COLUMN_AT(l) piece.lane[l][(int)column[0]]
  return FROM_LANES(COLUMN_AT);
}
#endif
