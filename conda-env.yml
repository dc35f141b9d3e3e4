name: dolfinx-ddmerr
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11.*
  - petsc=*=real*
  - petsc4py
  - mpich
  - c-compiler
  - numpy>=2.1
  - scipy
  - threadpoolctl
  - matplotlib
  - pyvista>=0.44
  - python-gmsh
  - make
  - pip
