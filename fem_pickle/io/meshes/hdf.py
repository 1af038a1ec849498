"""Import h5py so that it uses the HDF5 library that it was built with."""

import os
import sys
from importlib import import_module
from types import ModuleType


def load_h5py() -> ModuleType:
    """Import and return h5py.

    Importing dolfinx.fem.petsc makes another HDF5's symbols global, after which a plain import
    fails. RTLD_DEEPBIND makes h5py prefer its own.
    """
    flags = sys.getdlopenflags()
    if "dolfinx.fem.petsc" in sys.modules:
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return import_module("h5py")
    finally:
        sys.setdlopenflags(flags)
