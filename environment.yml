# The compiled libraries that fem-pickle stands on. pip adds the rest, from pyproject.toml.
# Pins stop short of the patch and the build, which differ between platforms.
name: fem-pickle
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - pip
  - fenics-dolfinx=0.11
  - petsc=3.25.*=real*
  - petsc4py=3.25
  - slepc4py=3.25
  - mpi4py=4.1
  - mpich=5.0  # or openmpi=5.0
  # Left alone, the solver may take BLIS with netlib's LAPACK, which is much slower.
  - libblas=3.*=*openblas
  - numpy=2.5
  - scipy=1.18
  - numba=0.68
  - h5py=3.16
  - matplotlib-base=3.11
  # The tests compare with the MODFLOW 6 program, and it runs the models that are written.
  - modflow6=6.8
