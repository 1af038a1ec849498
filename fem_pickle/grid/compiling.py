"""DOLFINx compiles a form the first time that it meets it, which needs a C compiler."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cffi import VerificationError

from fem_pickle.base.errors import InputError


@contextmanager
def finding_compiler() -> Iterator[None]:
    """Let a conda environment's own compiler serve without activation, or say that none does."""
    path, own = os.environ.get("PATH", ""), Path(sys.prefix, "bin")
    try:
        if shutil.which("gcc") is None:
            os.environ["PATH"] = f"{path}{os.pathsep}{own}"
        yield
    except (VerificationError, RuntimeError) as error:
        if shutil.which("gcc") or shutil.which("cc"):
            raise
        raise InputError(
            "DOLFINx needs a C compiler for linear elements and for equations, and found none. "
            'Install gcc, or where there is a scheme, set it to "two-point".'
        ) from error
    finally:
        os.environ["PATH"] = path
