/* Sparse patterns and sums. INDEX is PETSc's integer type. A negative index means "leave out". */
#include <stdint.h>

enum { NO_OFFSET = 255 };

/* The compressed rows of a sum of dense elements, each `height` by `width`, in two blocks: the
 * columns below `split`, and the rest. Rows from `num_rows` on are left out.
 *
 * `offsets` gets the place of each element's entry within its row of the first block. An entry that
 * is in the second block, or too far along its row, is listed in `spilled` instead, with its slot
 * in the values of both blocks laid end to end. Returns the length of that list.
 * All counters and `position` start at zero. */
int find_pattern(int64_t elements, int height, int width, const uint32_t *rows,
                 const int32_t *columns, int num_rows, int split, int32_t *ends, int32_t *touching,
                 int32_t *position, int32_t *found, INDEX *starts, INDEX *indices,
                 INDEX *far_starts, INDEX *far_indices, uint8_t *offsets, int32_t (*spilled)[2])
{
  const int64_t lines = elements * height;
  for (int64_t line = 0; line < lines; line++)
    if (rows[line] < (uint32_t)num_rows) ends[rows[line] + 1]++;
  for (int row = 0; row < num_rows; row++) ends[row + 1] += ends[row];
  for (int64_t line = 0; line < lines; line++) {
    if (rows[line] < (uint32_t)num_rows) touching[ends[rows[line]]++] = line;
    else for (int j = 0; j < width; j++) offsets[line * width + j] = NO_OFFSET;
  }

  /* A column's position is -1 once found in this row, then its slot: n, or -2 - n if far. */
  int32_t near = 0, far = 0, spills = 0;
  for (int row = 0, first = 0; row < num_rows; first = ends[row++]) {
    int count = 0;
    for (int t = first; t < ends[row]; t++) {
      const int32_t *element = columns + (int64_t)(touching[t] / height) * width;
      for (int j = 0; j < width; j++)
        if (element[j] >= 0 && position[element[j]] != -1) {
          position[element[j]] = -1;
          found[count++] = element[j];
        }
    }
    for (int gap = count > 64 ? count / 3 : 1; gap; gap = (gap + 1) / 3) /* Shell sort */
      for (int i = gap; i < count; i++) {
        const int32_t column = found[i];
        int k = i;
        for (; k >= gap && found[k - gap] > column; k -= gap) found[k] = found[k - gap];
        found[k] = column;
      }
    for (int i = 0; i < count; i++) {
      if (found[i] < split) indices[near] = found[i], position[found[i]] = near++;
      else far_indices[far] = found[i] - split, position[found[i]] = -2 - far++;
    }
    starts[row + 1] = near;
    if (far) far_starts[row + 1] = far; /* on one rank its pages stay untouched */
    for (int t = first; t < ends[row]; t++) {
      const int32_t *element = columns + (int64_t)(touching[t] / height) * width;
      for (int j = 0, entry = touching[t] * width; j < width; j++, entry++) {
        const int32_t slot = element[j] < 0 ? -1 : position[element[j]];
        const int fits = slot >= 0 && slot - starts[row] < NO_OFFSET;
        offsets[entry] = fits ? slot - starts[row] : NO_OFFSET;
        if (!fits && slot != -1) spilled[spills][0] = entry, spilled[spills++][1] = slot;
      }
    }
  }
  for (int k = 0; k < spills; k++)
    if (spilled[k][1] < 0) spilled[k][1] = near - 2 - spilled[k][1];
  return spills;
}

#define ADD_LINES(width)                                                                          \
  for (int64_t line = 0; line < lines; line++, offsets += width, values += width) {               \
    if (rows[line] >= (uint32_t)num_rows) continue;                                               \
    double *row = totals + starts[rows[line]];                                                    \
    __builtin_prefetch(row + AHEAD, 1);                                                           \
    _Pragma("GCC unroll 6") for (int j = 0; j < width; j++)                                       \
      if (offsets[j] != NO_OFFSET) row[offsets[j]] += values[j];                                  \
  }

/* Adds those entries of some elements' rows that have an offset. */
void add_lines(int64_t lines, int width, int num_rows, const uint32_t *rows, const uint8_t *offsets,
               const INDEX *starts, const double *values, double *totals)
{
  enum { AHEAD = 256 }; /* rows are first touched in order */
  if (width == 3) ADD_LINES(3)
  else if (width == 4) ADD_LINES(4)
  else if (width == 6) ADD_LINES(6)
  else ADD_LINES(width)
}

void add_at(int64_t count, const int32_t *slots, const double *values, double *totals)
{
  for (int64_t k = 0; k < count; k++) totals[slots[k]] += values[k];
}

/* The indices in the order of their first mention. `seen` starts at zero. Returns how many. */
int list_first_mentions(int64_t count, const int32_t *indices, char *seen, int32_t *listed)
{
  int length = 0;
  for (int64_t k = 0; k < count; k++)
    listed[length] = indices[k], length += !seen[indices[k]], seen[indices[k]] = 1;
  return length;
}

static int32_t root_of(int32_t *parent, int32_t i)
{
  while (parent[i] != i) i = parent[i] = parent[parent[i]];
  return i;
}

/* Numbers the groups of indices that the elements connect, by union-find. Returns how many. */
int label_groups(int64_t elements, int width, const int32_t *indices, int size, int32_t *labels)
{
  for (int i = 0; i < size; i++) labels[i] = i;
  for (int64_t e = 0; e < elements; e++)
    for (int j = 1; j < width; j++) {
      const int32_t a = root_of(labels, indices[e * width]);
      const int32_t b = root_of(labels, indices[e * width + j]);
      labels[a < b ? b : a] = a < b ? a : b;
    }
  int count = 0;
  for (int i = 0; i < size; i++) labels[i] = labels[i] == i ? count++ : labels[labels[i]];
  return count;
}

typedef double Four __attribute__((vector_size(32), aligned(8)));

/* For each group, and each of one or four columns v: the sums of v^2, (v / divisor)^2 and v. */
void sum_by_group(int64_t count, int width, const double *values, const double *divisors,
                  int64_t divisor_stride, const int32_t *labels, Four (*totals)[3])
{
  for (int64_t i = 0; i < count;) {
    const int32_t label = labels[i];
    Four squares = {0}, scaled_squares = {0}, sums = {0};
    for (; i < count && labels[i] == label; i++) {
      const Four v = width == 4 ? *(const Four *)(values + 4 * i) : (Four){values[i]};
      const Four scaled = v * (1 / (divisors[i * divisor_stride] + 1e-300));
      squares += v * v, scaled_squares += scaled * scaled, sums += v;
    }
    totals[label][0] += squares, totals[label][1] += scaled_squares, totals[label][2] += sums;
  }
}
