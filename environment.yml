# The FEniCSx that ./run installs. To make it by hand:  conda env create -f environment.yml
# ./run reads the dependencies without a YAML parser: keep to one a line, written as these are.
name: pgd-fenicsx
channels:
  - conda-forge
  - nodefaults
dependencies:
  - fenics-dolfinx 0.11.*
  - libblas * *openblas # with BLIS and the reference LAPACK, solves take up to twice as long
  - mpich
  - petsc * real*
  - petsc4py
  - pip
  - python >=3.11,<3.15
  - scipy
