/* Gauss-Seidel and grid transfers, several rows at a time, in the precision REAL.
 *
 * The rows of a level are put in slices that have no links inside, so a slice is relaxed at once.
 * Its entries are stored column by column, padded with zeros (sliced ELLPACK). A vector holds the
 * rows in that order, then the ghosts, then spare entries for the padding. Each unknown is scaled
 * so that the diagonal is one, which keeps all entries within the range of a float.
 */
#define SLICE 8
#define WINDOW 1024 /* rows move no further than this, so neighbours stay close in memory */
enum { FORWARD = 32, BACKWARD = -32 }; /* how many lines ahead a sweep prefetches */
#define EACH for (int lane = 0; lane < SLICE; lane++)

typedef REAL Slice __attribute__((vector_size(SLICE * sizeof(REAL)), aligned(4), may_alias));

/* One entry of each row of a slice: in single precision, one line of the cache. */
typedef struct {
  int32_t columns[SLICE];
  Slice values;
} Line;

typedef struct {
  int32_t *starts;
  Line *lines;
} Sliced;

enum { JACOBI, ONE_WAY, SYMMETRIC }; /* `Smoother` in cycle_level.py */

/* The matrix is lower + identity + upper. Links to other ranks are in the part that the residual
 * needs: the upper one after a forward sweep, and the lower one after a symmetric one. */
typedef struct {
  int64_t smoother, slices, count, spare;
  const int32_t (*rows)[SLICE]; /* PETSc's number of each row, or -1 */
  const int32_t *places;        /* the inverse of that */
  const double *scales;         /* in PETSc's order */
  Sliced lower, upper, prolongation;
  Slice *b, *x, *partial;
} Level;

/* Colours each window of rows greedily, and orders it by colour and then by the number of lower
 * entries, which keeps the padding small. Returns the number of rows with their padding. */
int order_rows(int count, const Block *a, int32_t *rows, int32_t *places)
{
  enum { KINDS = 16 };
  int size = 0;
  for (int first = 0; first < count; first += WINDOW) {
    const uint32_t n = count - first < WINDOW ? count - first : WINDOW;
    int colours = 0, colour[WINDOW + 1], key[WINDOW], taken[WINDOW + 1], next[KINDS * WINDOW];
    for (int i = 0; i <= (int)n; i++) colour[i] = WINDOW, taken[i] = -1;
    for (int i = 0; i < (int)n; i++) {
      int c = 0, below = 0;
      ENTRIES(k, *a, first + i) {
        const uint32_t j = a->columns[k] - first;
        taken[colour[j < n ? j : n]] = i, below += a->columns[k] < first;
      }
      while (taken[c] == i) c++;
      colour[i] = c, key[i] = below, colours = c < colours ? colours : c + 1;
    }
    for (int k = 0; k < KINDS * colours; k++) next[k] = 0;
    const int step = 1 + (a->starts[first + n] - a->starts[first]) / (n * KINDS);
    for (int i = 0; i < (int)n; i++) {
      int below = key[i];
      ENTRIES(k, *a, first + i) {
        const uint32_t j = a->columns[k] - first;
        below += colour[j < n ? j : n] < colour[i];
      }
      next[key[i] = KINDS * colour[i] + (below / step < KINDS ? below / step : KINDS - 1)]++;
    }
    for (int k = 0; k < KINDS * colours; k++) {
      const int members = next[k];
      next[k] = size, size += members;
      while (k % KINDS == KINDS - 1 && size % SLICE) rows[size++] = -1;
    }
    for (int i = 0; i < (int)n; i++) rows[places[first + i] = next[key[i]]++] = first + i;
  }
  return size;
}

/* The sum over the slices of their longest row, and one more. */
int room_for(const Level *level, const Rows *a)
{
  int total = 1;
  for (int64_t s = 0; s < level->slices; s++) {
    int longest = 0;
    EACH {
      const int i = level->rows[s][lane];
      if (i < 0) continue;
      const int length =
          a->near.starts[i + 1] - a->near.starts[i] + a->far.starts[i + 1] - a->far.starts[i];
      longest = length > longest ? length : longest;
    }
    total += longest;
  }
  return total;
}

/* One over the root of the diagonal. */
void find_scales(int count, const Block *a, double *scales)
{
  for (int i = 0; i < count; i++) {
    INDEX middle = -1;
    ENTRIES(k, *a, i) middle = a->columns[k] == i ? k : middle;
    const double diagonal = middle < 0 ? 0 : __builtin_fabs(a->values[middle]);
    scales[i] = diagonal > 0 ? 1 / __builtin_sqrt(diagonal) : 1;
  }
}

INLINE void put(Line *line, int lane, int column, REAL value)
{
  line->columns[lane] = column, ((REAL *)&line->values)[lane] = value;
}

static void pad(const Sliced *m, int64_t s, const int *ends, int spare)
{
  int end = 0;
  EACH end = ends[lane] > end ? ends[lane] : end;
  EACH for (int k = ends[lane]; k < end; k++) put(m->lines + k, lane, spare + lane, 0);
  m->starts[s + 1] = end;
}

/* Slices visit a window's rows out of order, which the processor does not foresee. */
INLINE void prefetch_rows(Block a, int64_t count, int64_t first)
{
  if (first + SLICE <= count)
    for (INDEX k = a.starts[first]; k < a.starts[first + SLICE]; k += 8)
      __builtin_prefetch(a.values + k, 0, 2), __builtin_prefetch(a.columns + k, 0, 2);
}

/* `ghosts` tells where among its own ghosts the level of the columns has each of the matrix's. */
void fill_prolongation(const Level *level, const Level *coarse, const Rows *p, const int32_t *ghosts)
{
  const Sliced m = level->prolongation;
  const Block near = p->near, far = p->far;
  for (int64_t s = 0, done = 0; s < level->slices; s++) {
    int ends[SLICE];
    prefetch_rows(near, level->count, done + WINDOW);
    EACH {
      const int i = level->rows[s][lane];
      int end = m.starts[s];
      if (i >= 0) {
        const double scale = 1 / level->scales[i];
        done++;
        ENTRIES(k, near, i)
          put(m.lines + end++, lane, coarse->places[near.columns[k]],
              scale * near.values[k] * coarse->scales[near.columns[k]]);
        ENTRIES(k, far, i)
          put(m.lines + end++, lane, SLICE * coarse->slices + ghosts[far.columns[k]],
              scale * far.values[k] * coarse->scales[coarse->count + ghosts[far.columns[k]]]);
      }
      ends[lane] = end;
    }
    pad(&m, s, ends, coarse->spare);
  }
}

void fill_matrix(const Level *level, const Level *same, const Rows *a, const int32_t *ghosts)
{
  const Level l = *level;
  const Block near = a->near, far = a->far;
  for (int64_t s = 0, done = 0; s < l.slices; s++) {
    int lower_ends[SLICE], upper_ends[SLICE];
    prefetch_rows(near, l.count, done + WINDOW);
    EACH {
      const int i = l.rows[s][lane], own = SLICE * s + lane;
      int below = l.lower.starts[s], above = l.upper.starts[s];
      if (i >= 0) {
        const double scale = l.scales[i];
        done++;
        ENTRIES(k, near, i) {
          const int j = near.columns[k], place = l.places[j];
          const REAL value = scale * l.scales[j] * near.values[k];
          Line *line = place < SLICE * s ? l.lower.lines + below : l.upper.lines + above;
          put(line, lane, place, value); /* the next entry overwrites the diagonal one */
          below += place < SLICE * s, above += (place >= SLICE * s) & (place != own);
        }
        ENTRIES(k, far, i) {
          const int ghost = ghosts[far.columns[k]], place = SLICE * l.slices + ghost;
          const REAL value = scale * l.scales[l.count + ghost] * far.values[k];
          if (l.smoother == SYMMETRIC) put(l.lower.lines + below++, lane, place, value);
          else put(l.upper.lines + above++, lane, place, value);
        }
      }
      lower_ends[lane] = below, upper_ends[lane] = above;
    }
    pad(&l.lower, s, lower_ends, l.spare), pad(&l.upper, s, upper_ends, l.spare);
  }
}

/* A correction decays exponentially where there is storage, and subnormal numbers are slow. */
#ifdef __SSE2__
INLINE void restore(const unsigned *mode) { __builtin_ia32_ldmxcsr(*mode); }
#define FLUSH_TO_ZERO                                                                             \
  const unsigned mode __attribute__((cleanup(restore))) = __builtin_ia32_stmxcsr();               \
  __builtin_ia32_ldmxcsr(mode | 0x8040)
#else
#define FLUSH_TO_ZERO
#endif

/* Macros, since a function's way of passing a Slice depends on the instruction set. */
#define GATHER(x, at)                                                                             \
  ((Slice){x[at[0]], x[at[1]], x[at[2]], x[at[3]], x[at[4]], x[at[5]], x[at[6]], x[at[7]]})
#define TIMES(m, s, vector, ahead)                                                                \
  ({                                                                                              \
    Slice sum = {0};                                                                              \
    for (int64_t k = m.starts[s], end = m.starts[s + 1]; k < end; k++) {                          \
      __builtin_prefetch(m.lines + k + ahead);                                                    \
      sum += m.lines[k].values * GATHER(((const REAL *)vector), m.lines[k].columns);              \
    }                                                                                             \
    sum;                                                                                          \
  })

INLINE void add_transposed(Sliced m, int64_t s, const Slice *r, REAL *coarse)
{
  for (int64_t k = m.starts[s], end = m.starts[s + 1]; k < end; k++) {
    const Slice shares = m.lines[k].values * *r;
    __builtin_prefetch(m.lines + k + FORWARD);
    _Pragma("GCC unroll 8") EACH coarse[m.lines[k].columns[lane]] += shares[lane];
  }
}

/* The right side, from PETSc's order and scale. */
void read_b(const Level *level, const double *b, double factor)
{
  FLUSH_TO_ZERO;
  const Level l = *level;
  for (int64_t i = 0; i < l.count; i++) ((REAL *)l.b)[l.places[i]] = factor * l.scales[i] * b[i];
}

void write_x(const Level *level, double *x, double factor)
{
  const Level l = *level;
  for (int64_t i = 0; i < l.count; i++) x[i] = factor * l.scales[i] * ((REAL *)l.x)[l.places[i]];
}

/* From x = 0, of which only the ghosts need be zero. A forward sweep, and if it is to be symmetric
 * a backward one, which leaves b - x - upper x in `partial`. */
void smooth_from_zero(const Level *level)
{
  FLUSH_TO_ZERO;
  const Level l = *level;
  for (int64_t s = 0; s < l.slices; s++) l.x[s] = l.b[s] - TIMES(l.lower, s, l.x, FORWARD);
  for (int64_t s = l.slices - 1; s >= 0 && l.smoother == SYMMETRIC; s--) {
    l.partial[s] = l.b[s] - l.x[s];
    l.x[s] -= TIMES(l.upper, s, l.x, BACKWARD);
  }
}

/* Adds the restricted residual to the coarse b. Without sweeps, that is of x = 0. */
void restrict_residual(const Level *level, const Level *coarse)
{
  FLUSH_TO_ZERO;
  const Level l = *level;
  for (int64_t s = 0; s < l.slices; s++) {
    Slice r;
    if (l.smoother == SYMMETRIC) r = l.partial[s] - TIMES(l.lower, s, l.x, FORWARD);
    else if (l.smoother == ONE_WAY) r = -TIMES(l.upper, s, l.x, FORWARD);
    else r = l.b[s];
    add_transposed(l.prolongation, s, &r, (REAL *)coarse->b);
  }
}

/* Without sweeps, the correction is added to a Jacobi step. */
void add_correction(const Level *level, const Level *coarse)
{
  FLUSH_TO_ZERO;
  const Level l = *level;
  const Slice *from = l.smoother == JACOBI ? l.b : l.x, *correction = coarse->x;
  for (int64_t s = 0; s < l.slices; s++)
    l.x[s] = from[s] + TIMES(l.prolongation, s, correction, FORWARD);
}

/* The adjoint of `smooth_from_zero`. Of two sweeps, the second uses the first's lower sums. */
void smooth(const Level *level)
{
  FLUSH_TO_ZERO;
  const Level l = *level;
  if (l.smoother == ONE_WAY) {
    for (int64_t s = l.slices - 1; s >= 0; s--)
      l.x[s] = l.b[s] - TIMES(l.lower, s, l.x, BACKWARD) - TIMES(l.upper, s, l.x, BACKWARD);
    return;
  }
  for (int64_t s = 0; s < l.slices; s++) {
    const Slice partial = l.partial[s] = l.b[s] - TIMES(l.lower, s, l.x, FORWARD);
    l.x[s] = partial - TIMES(l.upper, s, l.x, FORWARD);
  }
  for (int64_t s = l.slices - 1; s >= 0; s--)
    l.x[s] = l.partial[s] - TIMES(l.upper, s, l.x, BACKWARD);
}
