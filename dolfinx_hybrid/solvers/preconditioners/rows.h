/* One rank's rows of a matrix, as `CompressedRows` holds them. INDEX is PETSc's integer type. */
#include <stdint.h>

typedef struct {
  INDEX *starts, *columns;
  double *values;
} Block;

typedef struct {
  Block near, far; /* the owned columns, and the ghosts */
} Rows;

#define ENTRIES(k, block, row)                                                                    \
  for (INDEX k = (block).starts[row], k##_end = (block).starts[(row) + 1]; k < k##_end; k++)
#define INLINE static inline __attribute__((always_inline))
