# conda env create, from the root of the checkout. A test keeps this in step with pyproject.toml.
name: stheta
channels:
  - conda-forge
  - bioconda
  - nodefaults
dependencies:
  - python>=3.11,<3.14
  - pip
  - clarabel>=0.10
  - dask>=2025.1
  - distributed>=2025.1
  - jinja2>=3.1
  - llvmlite>=0.45,<0.51
  - matplotlib>=3.10
  - mpmath>=1.3
  - markupsafe>=2
  - numba>=0.62,<0.69
  - numpy>=2.1
  - pandas>=2.2
  - pillow>=10
  - pot>=0.9.5
  - pyyaml>=6
  - rich>=13
  - scipy>=1.14
  - snakemake>=9.14,<10
  - sympy>=1.14
  - typer>=0.16
  - xarray>=2025.9
  - zarr>=3.1.6,<4
  - pip:
      - --editable .
