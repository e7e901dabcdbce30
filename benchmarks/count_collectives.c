/* Preloaded, this counts a rank's collective MPI calls through the profiling interface. */
#include <mpi.h>

long collective_calls;

#define COUNTED(name, parameters, arguments) \
  int MPI_##name parameters { return collective_calls++, PMPI_##name arguments; }
#define REDUCTION(name, Count) \
  COUNTED(name, (const void *s, void *r, Count n, MPI_Datatype t, MPI_Op o, MPI_Comm c), \
          (s, r, n, t, o, c))
#define ALL_TO_ALL(name, Count) \
  COUNTED(name, (const void *s, Count n, MPI_Datatype t, void *r, Count m, MPI_Datatype u, \
                 MPI_Comm c), (s, n, t, r, m, u, c))
#define SIZED(suffix, Count) \
  REDUCTION(Allreduce##suffix, Count) \
  REDUCTION(Scan##suffix, Count) \
  REDUCTION(Exscan##suffix, Count) \
  ALL_TO_ALL(Allgather##suffix, Count) \
  ALL_TO_ALL(Alltoall##suffix, Count) \
  COUNTED(Bcast##suffix, (void *b, Count n, MPI_Datatype t, int r, MPI_Comm c), (b, n, t, r, c))

SIZED(, int)
#if MPI_VERSION >= 4
SIZED(_c, MPI_Count)
#endif
COUNTED(Barrier, (MPI_Comm c), (c))
COUNTED(Ibarrier, (MPI_Comm c, MPI_Request *r), (c, r))
