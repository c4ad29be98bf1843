"""A reader for each format of mesh file."""

import os
import sys

# Where Numba is installed, DOLFINx makes PETSc's symbols global, and with them those of its HDF5.
# A wheel of h5py would take these for its own, and fail to load.
_flags = sys.getdlopenflags()
sys.setdlopenflags(_flags | getattr(os, "RTLD_DEEPBIND", 0))
try:
    import h5py  # noqa: F401
finally:
    sys.setdlopenflags(_flags)
