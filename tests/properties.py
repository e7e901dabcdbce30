"""Property tests that run on any number of ranks."""

from mpi4py import MPI

import hypothesis
from hypothesis import HealthCheck, Phase

COMM = MPI.COMM_WORLD


def for_all(count, /, **strategies):
    """Like `hypothesis.given`, seeded, with `count` examples that rank 0 draws for all ranks.

    A shared seed is not enough. Hypothesis also draws the literals of the modules that are loaded,
    and rank 0 loads more of them than the others.
    """

    def decorate(test):
        @hypothesis.seed(0)
        @hypothesis.settings(
            max_examples=count,
            database=None,
            deadline=None,
            suppress_health_check=list(HealthCheck),
            # Shrinking would need the other ranks, and keeps meshes until MPI runs out of
            # communicators.
            phases=[Phase.generate],
        )
        @hypothesis.given(hypothesis.strategies.fixed_dictionaries(strategies))
        def lead(example):
            test(**COMM.bcast(example))

        def run():
            if COMM.rank == 0:
                lead()
                COMM.bcast(None)
            while COMM.rank > 0 and (example := COMM.bcast(None)) is not None:
                print("Example:", example)
                test(**example)

        return run

    return decorate
