/* One level of algebraic multigrid. Each rank coarsens its own rows. */

#define DOMINANT 0.9 /* a row whose sum is this share of its diagonal needs only smoothing */
#define WIDTH 4      /* the most weights in a row of the prolongation */
#define SMALL 0.15   /* classical weights below this share of their row's greatest are dropped */
#define DAMPING (2. / 3)

enum { OPEN = -3, FAR_FINE = -2, FINE = -1 }; /* a coarse point has its number instead */

/* For each row, the owned columns whose link is at least this share of its greatest. A row with
 * none is fine, unless it depends on other ranks alone. */
void find_strong(int n, const Rows *a, double share, int32_t *starts, int32_t *strong, int32_t *kind)
{
  int count = starts[0] = 0;
  for (int i = 0; i < n; i++) {
    double least = 0, sum = 0, diagonal = 0;
    ENTRIES(k, a->near, i) {
      const double value = a->near.values[k];
      sum += value, least = value < least ? value : least;
      diagonal = a->near.columns[k] == i ? value : diagonal;
    }
    ENTRIES(k, a->far, i) {
      const double value = a->far.values[k];
      sum += value, least = value < least ? value : least;
    }
    const int is_linked = least < 0 && diagonal > 0 && sum < DOMINANT * diagonal;
    if (is_linked) ENTRIES(k, a->near, i) {
        strong[count] = a->near.columns[k];
        count += a->near.values[k] <= share * least;
      }
    starts[i + 1] = count;
    kind[i] = count > starts[i] ? OPEN : is_linked ? 0 : FINE;
  }
}

/* A queue of points for each measure, as rings through heads that follow the n points. */
typedef struct {
  int32_t next, previous, measure;
} Node;

INLINE void leave(Node *nodes, int i)
{
  nodes[nodes[i].previous].next = nodes[i].next, nodes[nodes[i].next].previous = nodes[i].previous;
}

INLINE void join(Node *nodes, int i, int head)
{
  nodes[i].next = head, nodes[i].previous = nodes[head].previous;
  nodes[nodes[head].previous].next = i, nodes[head].previous = i;
}

/* The first pass of Ruge and Stueben. Returns the number of coarse points. `ends` has n + 2 zeros,
 * `nodes` room for 3 n + 2, and `dependents` as much as `strong`. */
int split(int n, const int32_t *starts, const int32_t *strong, int32_t *kind, int32_t *ends,
          int32_t *dependents, Node *nodes)
{
  int top = 0;
  for (int k = 0; k < starts[n]; k++) ends[strong[k] + 2]++;
  for (int i = 0; i < n; i++) {
    top = ends[i + 2] > top ? ends[i + 2] : top;
    nodes[i].measure = ends[i + 2], ends[i + 2] += ends[i + 1];
  }
  for (int i = 0; i < n; i++)
    for (int k = starts[i]; k < starts[i + 1]; k++) dependents[ends[strong[k] + 1]++] = i;
  for (int head = n; head <= n + 2 * top; head++) nodes[head].next = nodes[head].previous = head;
  for (int i = 0; i < n; i++)
    if (kind[i] == OPEN) join(nodes, i, n + nodes[i].measure);

  for (;;) {
    while (top > 0 && nodes[n + top].next == n + top) top--;
    if (top == 0) break;
    const int i = nodes[n + top].next;
    kind[i] = 0, leave(nodes, i);
    for (int k = ends[i]; k < ends[i + 1]; k++) {
      const int j = dependents[k];
      if (kind[j] != OPEN) continue;
      kind[j] = FINE, leave(nodes, j);
      for (int l = starts[j]; l < starts[j + 1]; l++) {
        const int m = strong[l];
        if (kind[m] != OPEN) continue;
        leave(nodes, m), join(nodes, m, n + ++nodes[m].measure);
        top = nodes[m].measure > top ? nodes[m].measure : top;
      }
    }
    for (int k = starts[i]; k < starts[i + 1]; k++)
      if (kind[strong[k]] == OPEN)
        leave(nodes, strong[k]), join(nodes, strong[k], n + --nodes[strong[k]].measure);
  }

  /* No open point has a dependent now. It is fine if a coarse point is within two links. */
  int count = 0;
  for (int i = 0; i < n; i++) {
    for (int k = starts[i]; kind[i] == OPEN && k < starts[i + 1]; k++) {
      const int j = strong[k];
      if (kind[j] >= 0 || (kind[j] == FINE && starts[j + 1] > starts[j])) kind[i] = FAR_FINE;
    }
    if (kind[i] == OPEN || kind[i] >= 0) kind[i] = count++;
  }
  return count;
}

/* Appends the greatest weights, down to a share of the very greatest, scaled to the sum of all. */
static INDEX truncate_row(int count, const int32_t *columns, double *weights, double share,
                          const Block *p, INDEX end)
{
  const INDEX first = end;
  double total = 0, kept = 0, floor = 0;
  for (int c = 0; c < count; c++) total += weights[c];
  while (end - first < WIDTH && end - first < count) {
    int best = 0;
    double size = 0;
    for (int c = 0; c < count; c++) {
      best = weights[c] > size ? c : best;
      size = weights[c] > size ? weights[c] : size;
    }
    if (!(size > floor)) break;
    if (end == first) floor = share * size;
    p->columns[end] = columns[best], kept += p->values[end++] = size, weights[best] = 0;
  }
  for (INDEX k = first; k < end; k++) p->values[k] *= total / kept;
  return end;
}

/* The "extended+i" interpolation of De Sterck, Falgout, Nolting and Yang (2008). Links to other
 * ranks count as weak. `place` has n zeros, and `points` and `weights` have room for n + 2. */
void interpolate(int n, const Rows *a, const int32_t *starts, const int32_t *strong,
                 const int32_t *kind, int32_t *place, int32_t *points, double *weights,
                 const Block *p)
{
  enum { ELSEWHERE, OWN, FIRST }; /* the places in `weights` */
  const Block near = a->near;
  INDEX end = p->starts[0] = 0;
  for (int i = 0; i < n; p->starts[++i] = end) {
    if (kind[i] >= 0) {
      p->columns[end] = kind[i], p->values[end++] = 1;
      continue;
    }
    int count = FIRST;
#define INCLUDE(j)                                                                                \
  if (kind[j] >= 0 && !place[j]) points[count] = j, weights[count] = 0, place[j] = count++
    for (int k = starts[i]; k < starts[i + 1]; k++) {
      const int j = strong[k];
      INCLUDE(j);
      if (kind[j] < 0)
        for (int l = starts[j]; l < starts[j + 1]; l++) INCLUDE(strong[l]);
    }
    place[i] = OWN, weights[OWN] = weights[ELSEWHERE] = 0;
    int next = starts[i]; /* the strong links are in the order of the row */
    ENTRIES(k, near, i) {
      const int j = near.columns[k], is_strong = next < starts[i + 1] && strong[next] == j;
      double sum = 0;
      next += is_strong;
      if (is_strong && kind[j] < 0) ENTRIES(l, near, j) {
          const double link = near.values[l] < 0 ? near.values[l] : 0;
          sum += link * (place[near.columns[l]] != ELSEWHERE);
        }
      if (sum < 0) {
        const double share = near.values[k] / sum;
        ENTRIES(l, near, j)
          if (place[near.columns[l]] && near.values[l] < 0)
            weights[place[near.columns[l]]] += share * near.values[l];
      } else
        weights[place[j] ? place[j] : OWN] += near.values[k];
    }
    ENTRIES(k, a->far, i) weights[OWN] += a->far.values[k];
    place[i] = ELSEWHERE;
    for (int c = FIRST; c < count; c++)
      place[points[c]] = ELSEWHERE, points[c] = kind[points[c]], weights[c] /= -weights[OWN];
    if (weights[OWN] > 0)
      end = truncate_row(count - FIRST, points + FIRST, weights + FIRST, SMALL, p, end);
  }
}

/* Puts each point in an aggregate, after Vanek, Mandel and Brezina (1996): first the neighbourhoods
 * that are wholly open, and then each other point joins one. Returns their number. */
int aggregate(int n, const int32_t *starts, const int32_t *strong, int32_t *kind, int32_t *joined)
{
  int count = 0;
  for (int i = 0; i < n; i++)
    if (kind[i] >= 0) kind[i] = OPEN;
  for (int i = 0; i < n; i++) {
    int k = starts[i];
    if (kind[i] != OPEN) continue;
    while (k < starts[i + 1] && kind[strong[k]] < 0) k++;
    if (k < starts[i + 1]) continue;
    for (k = starts[i]; k < starts[i + 1]; k++)
      if (kind[strong[k]] == OPEN) kind[strong[k]] = count;
    kind[i] = count++;
  }
  for (int i = 0; i < n; i++) {
    joined[i] = kind[i];
    for (int k = starts[i]; joined[i] == OPEN; k++)
      if (kind[strong[k]] >= 0) joined[i] = kind[strong[k]];
  }
  for (int i = 0; i < n; i++) kind[i] = joined[i];
  return count;
}

/* A Jacobi step on the aggregates' indicators, with the weak links added to the diagonal. */
void smooth_aggregates(int n, const Rows *a, const int32_t *starts, const int32_t *strong,
                       const int32_t *kind, int32_t *place, int32_t *columns, double *weights,
                       const Block *p)
{
  INDEX end = p->starts[0] = 0;
  for (int i = 0; i < n; p->starts[++i] = end) {
    if (kind[i] < 0) continue;
    int count = 1, next = starts[i];
    double sum = 0, links = 0;
    columns[0] = kind[i], weights[0] = 0, place[kind[i]] = 1;
    ENTRIES(k, a->near, i) {
      const int j = a->near.columns[k], is_strong = next < starts[i + 1] && strong[next] == j;
      sum += a->near.values[k], next += is_strong;
      if (!is_strong || kind[j] < 0) continue;
      if (!place[kind[j]]) columns[count] = kind[j], weights[count] = 0, place[kind[j]] = ++count;
      weights[place[kind[j]] - 1] -= a->near.values[k], links -= a->near.values[k];
    }
    ENTRIES(k, a->far, i) sum += a->far.values[k];
    const double step = links > 0 ? DAMPING / (links + (sum > 0 ? sum : 0)) : 0;
    for (int c = 0; c < count; c++) weights[c] *= step, place[columns[c]] = 0;
    weights[0] += links > 0 ? 1 - DAMPING : 1;
    end = truncate_row(count, columns, weights, 0, p, end);
  }
}

/* `t->starts` has two zeros more than p has columns. */
void transpose(int n, int columns, const Block *p, const Block *t)
{
  for (INDEX k = 0; k < p->starts[n]; k++) t->starts[p->columns[k] + 2]++;
  for (int j = 0; j < columns; j++) t->starts[j + 2] += t->starts[j + 1];
  for (int i = 0; i < n; i++) ENTRIES(k, *p, i) {
      const INDEX at = t->starts[p->columns[k] + 1]++;
      t->columns[at] = i, t->values[at] = p->values[k];
    }
}

/* A sparse row that is being summed. All of `sums` and `seen` are zero between rows. */
typedef struct {
  double *sums;
  int32_t *found;
  char *seen;
} Accumulator;

INLINE int add_row(Accumulator to, int count, double factor, Block from, int row)
{
  ENTRIES(k, from, row) {
    const int j = from.columns[k];
    to.found[count] = j, count += !to.seen[j], to.seen[j] = 1;
    to.sums[j] += factor * from.values[k];
  }
  return count;
}

/* The product r a p, for one block of a. Returns 0 if it has more entries than there is room for. */
int galerkin(int rows, const Block *r, const Block *a, const Block *p, const Accumulator *both,
             int64_t room, const Block *product)
{
  const Accumulator fine = both[0], coarse = both[1];
  INDEX end = product->starts[0] = 0;
  for (int row = 0; row < rows; product->starts[++row] = end) {
    int width = 0, count = 0;
    ENTRIES(k, *r, row) width = add_row(fine, width, r->values[k], *a, r->columns[k]);
    for (int c = 0; c < width; c++) {
      const int j = fine.found[c];
      count = add_row(coarse, count, fine.sums[j], *p, j);
      fine.sums[j] = fine.seen[j] = 0;
    }
    if ((int64_t)end + count > room) return 0;
    for (int c = 0; c < count; c++) {
      const int j = product->columns[end] = coarse.found[c];
      product->values[end++] = coarse.sums[j];
      coarse.sums[j] = coarse.seen[j] = 0;
    }
  }
  return 1;
}
