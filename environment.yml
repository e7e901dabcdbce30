# DOLFINx, PETSc, hypre, MPI and GCC. `make setup` builds .venv from this file, and then installs
# the project and its other libraries with pip.
name: dolfinx-hybrid
channels:
  - conda-forge
dependencies:
  - python=3.13
  - fenics-dolfinx=0.11
  - petsc=*=real*
  # conda-forge picks Open MPI unless MPICH is named.
  - mpich
  - pip
