# The official FEniCSx. `make setup` builds .venv from this file; by hand, run
#   conda env create -f environment.yml && conda activate dolfinx_enkf && pip install .
name: dolfinx_enkf
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py>=3.23.5
  - slepc4py
  - mpi4py>=4
  - dolfinx_mpc # optional: periodic domains
  - mpich
  - libblas=*=*openblas # the default, BLIS with the reference LAPACK, is slow on small solves
  - cxx-compiler
  - pip
