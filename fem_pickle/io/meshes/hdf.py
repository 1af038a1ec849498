"""h5py, imported so that it keeps to the HDF5 library that it came with."""

import os
import sys
from importlib import import_module
from types import ModuleType


def load_h5py() -> ModuleType:
    """After dolfinx.fem.petsc, another HDF5's symbols are global, and a plain import fails."""
    flags = sys.getdlopenflags()
    if "dolfinx.fem.petsc" in sys.modules:
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return import_module("h5py")
    finally:
        sys.setdlopenflags(flags)
