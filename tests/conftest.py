import os
from importlib import import_module

from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# Open MPI otherwise refuses root, and more ranks than cores.
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT", "1")
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
# Open MPI and dolfinx.fem.petsc load a libxml2 whose symbols would displace those of VTK's own.
import_module("vtkmodules.vtkIOXdmf2")
