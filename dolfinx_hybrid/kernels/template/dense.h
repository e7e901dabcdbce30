/* Loops over a cell's unknowns, and small dense matrices, from 3 by 3 to 108 by 108. */

/* EACH is unrolled at degree 1 alone: above it, the compiler would take minutes. */
#if PRESSURES == 1
#define EACH UNROLL
#else
#define EACH LOOP
#endif

/* For variables that can take megabytes in all, which is more than a thread's stack may have. */
#if PRESSURES == 1 && POINTS <= 32
#define LARGE
#else
#define LARGE static _Thread_local
#endif

/* Gauss-Jordan. A monotone law gives a positive matrix, which needs no pivoting. Of a symmetric
 * one only the lower triangle is read. Returns where all pivots were positive. */
INLINE mask invert(int n, int symmetric, vec a[n][n])
{
  mask positive = ~(mask){0};
  EACH(k, n) {
    vec row[FLUXES], column[FLUXES];
    positive &= a[k][k] > 0;
    const vec scale = 1 / a[k][k];
    EACH(i, n) {
      column[i] = symmetric && i < k ? a[k][i] : a[i][k];
      row[i] = scale * (symmetric ? column[i] : a[k][i]);
    }
    EACH(i, n) if (i != k) {
      const int width = symmetric ? i + 1 : n;
      _Pragma("GCC unroll 6") LOOP(j, width) a[i][j] -= column[i] * row[j];
    }
    EACH(i, n) {
      a[k][i] = row[i];
      a[i][k] = scale * column[i];
    }
    a[k][k] = -scale;
  }
  /* With these signs every stage is symmetric, and the last is minus the inverse. */
  EACH(i, n) EACH(j, n) if (j <= i) {
    const vec lower = -a[i][j], upper = symmetric ? lower : -a[j][i];
    a[j][i] = upper;
    a[i][j] = lower;
  }
  return positive;
}

INLINE vec dot(int n, const vec *a, const vec *b)
{
  vec sum = a[0] * b[0];
  _Pragma("GCC unroll 6") for (int i = 1; i < n; i++) sum += a[i] * b[i];
  return sum;
}

INLINE vec largest(int n, const vec *a)
{
  vec size = vabs(a[0]);
  EACH(i, n - 1) size = vmax(size, vabs(a[i + 1]));
  return size;
}

INLINE vec absolute_trace(int n, const vec a[n][n])
{
  vec sum = vabs(a[0][0]);
  EACH(i, n - 1) sum += vabs(a[i + 1][i + 1]);
  return sum;
}
