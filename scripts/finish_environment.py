"""The steps of install.py that the new environment's own Python must take."""

import compileall
import pkgutil
import sys
import sysconfig
import venv
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

SITECUSTOMIZE = '''\
"""Written by fem-pickle's scripts/install.py, so that this Python works without activation."""

import os
import site
import sys

# FFCx looks for the environment's C compiler on PATH.
_bin = os.path.join(sys.base_prefix, "bin")
_path = os.environ.get("PATH", os.defpath)
if _bin not in _path.split(os.pathsep):
    os.environ["PATH"] = _bin + os.pathsep + _path
# As in a venv, what `pip install --user` left must not hide the environment's packages.
if site.USER_SITE in sys.path:
    sys.path.remove(site.USER_SITE)
'''


def activation() -> None:
    """Make a conda environment behave as a venv: usable as it is, or by `source bin/activate`."""
    Path(sysconfig.get_path("purelib"), "sitecustomize.py").write_text(SITECUSTOMIZE)
    folder = Path(sys.prefix)
    context = SimpleNamespace(
        env_dir=str(folder),
        env_name=folder.name,
        env_exe=sys.executable,
        bin_path=str(folder / "bin"),
        bin_name="bin",
        prompt=folder.name,
    )
    venv.EnvBuilder().setup_scripts(context)


def kernels() -> None:
    """Import every module, at which Numba compiles its kernels and caches them."""
    import fem_pickle

    # pip leaves an editable install's source as it is, and Python may be told never to cache it.
    compileall.compile_dir(fem_pickle.__path__[0], quiet=1)
    _ = fem_pickle.invert
    for module in pkgutil.walk_packages(fem_pickle.__path__, "fem_pickle."):
        if not module.name.endswith("__main__"):
            with suppress(ModuleNotFoundError):  # of an extra that was left out
                import_module(module.name)


if __name__ == "__main__":
    {"activation": activation, "kernels": kernels}[sys.argv[1]]()
