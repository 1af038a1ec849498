import os
import sys
from importlib import import_module
from pathlib import Path

from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# Open MPI otherwise refuses root, and more ranks than cores.
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT", "1")
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
# Open MPI loads a libxml2 whose symbols would displace those of VTK's own copy.
if Path(sys.executable).with_name("ompi_info").exists():
    import_module("vtkmodules.vtkIOXdmf2")
