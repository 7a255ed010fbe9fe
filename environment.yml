# From the top of a checkout:
#
#     conda env create -f environment.yml
#     conda activate tams
#     pip install --no-deps .
#
# Tested with micromamba on Linux, where it gave Python 3.13, PETSc 3.26 and Open MPI 5.
name: tams
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - openmpi
  - mpi4py>=3.1
  - petsc=*=*real*
  - slepc=*=*real*
  - petsc4py>=3.18
  - slepc4py>=3.18
  - h5py>=3.8
  - jinja2>=3.0
  - matplotlib-base>=3.6
  - netcdf4>=1.6
  - numba>=0.59
  - numpy>=1.24
  - psutil>=5.9
  - scipy>=1.10
  - tomli-w>=1.0
  - tqdm>=4.64
  - xarray>=2023.1
