# The compiled stack, as upstream builds it. `make setup` installs it from conda.lock where that
# fits the machine, and from this list elsewhere. By hand:
#   micromamba create -f environment.yml && micromamba run -n icered pip install ".[fenics]"
name: icered
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - pip
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - mpich
  - mpi4py
  - h5py
  - python-gmsh
  - occt=*=novtk*  # VTK would add over a gigabyte.
  - libblas=*=*openblas
