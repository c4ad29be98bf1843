# conda env create -f environment.yml && conda activate tfd-fenicsx && make install
# It has no `pip:` part, since pip would be free to replace conda's packages there.
# After a change, `make lock` renews environment-linux-64.yml, and adds Mesa to it.
name: tfd-fenicsx
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12,<3.15
  - fenics-dolfinx>=0.11,<0.12
  - petsc=*=real_*
  - petsc4py>=3.23,<4
  - mpich>=4,<6
  - libblas=*=*openblas # otherwise the solver may take BLIS, with the reference LAPACK
  - sqlite>=3.40 # older ones hold a second copy of libsqlite's library
  - c-compiler # for the forms and the time loop
  - make
  - python-gmsh>=4.13,<5
  - cffi>=1.17,<3
  - charset-normalizer>=3.4,<4
  - filelock>=3.20,<5
  - h5py>=3.11,<4
  - jinja2>=3.1,<4
  - matplotlib>=3.9,<4
  - meshio>=5.3.5,<6
  - numpy>=2.3,<3
  - pandas>=3.0,<4
  - pillow>=10,<14
  - psutil>=6,<8
  - pydantic>=2.8,<3
  - python-calamine>=0.6.1,<1
  - pyvista>=0.47,<0.50
  - rich>=13.6,<16
  - scipy>=1.15,<2
  - setuptools>=77.0.3
  - threadpoolctl>=3.5,<4
  - typer>=0.17.5,<1
  - hypothesis>=6,<7
  - ipykernel>=6.29,<8
  - openpyxl>=3.1.3,<4
  - pytest>=8,<10
  - pytest-timeout>=2.3,<3
  - pytest-xdist>=3.5,<4
  - pyyaml>=6,<7
  - xarray>=2024.7
  - pip>=24
