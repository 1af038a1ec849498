"""Load a simulation's packages through FloPy."""

import contextlib
import io
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.io.modflow.copies import write_files
from fem_pickle.io.modflow.name_files import ListedPackage, SimulationFiles

# MODFLOW accepts forms that FloPy misreads: commas between numbers, exponents such as 1.0d3,
# repeat counts such as 5*1.0, and FACTOR 0 for 1. Each row here is (bytes that a file must hold
# for the pattern to be tried, pattern, replacement).
_FORMS: list[tuple[bytes, str, Any]] = [
    (b",", r"(?m)^[ \t]*[-+.\d][^'\"\n]*", lambda line: line[0].replace(",", " ")),
    (b"", r"(\.\d*)[dD](?=[-+]?\d+(?!\S))", r"\1e"),
    (b"*", r"(?<!\S)(\d{1,8})\*([-+.\d]\S*)", lambda run: " ".join([run[2]] * int(run[1]))),
    (b"", r"(?i)factor[ \t]+[0.]+(e[-+]?\d+)?(?!\S)", "FACTOR 1"),
]


@contextlib.contextmanager
def normalised_copy(files: dict[str, bytes]) -> Iterator[Path]:
    """Yield a temporary folder with the files rewritten in the number formats that FloPy reads."""

    def tidy(data: bytes) -> bytes:
        if b"\0" in data:  # binary
            return data
        text = data.decode("utf-8-sig", "replace")
        for sign, form, plain in _FORMS:
            text = re.sub(form, plain, text) if sign in data else text
        return text.encode()

    with tempfile.TemporaryDirectory(prefix="fem-pickle-") as folder:
        write_files({name: tidy(data) for name, data in files.items()}, Path(folder))
        try:
            yield Path(folder)
        except InputError as error:
            raise InputError(str(error).replace(f"{folder}/", "")) from None


@contextlib.contextmanager
def flopy_errors(path: Path) -> Iterator[None]:
    """Silence FloPy, and turn its exceptions into an InputError that names `path`.

    FloPy reads lazily, so every access to its data belongs inside this context.
    """
    try:
        import flopy  # noqa: F401
    except ImportError:
        raise InputError(
            "MODFLOW models are read through FloPy. Install it: pip install 'fem-pickle[modflow]'"
        ) from None
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError, OSError):
        raise
    except Exception as error:
        message = " ".join(" ".join(map(str, getattr(error, "messages", None) or [error])).split())
        raise InputError(
            f"{path}: FloPy cannot read this: {message[:600]} Check that MODFLOW 6 runs the model."
        ) from None


class FlopySimulation:
    """This holds FloPy's objects for a simulation. Use it within `flopy_errors`."""

    def __init__(self, files: SimulationFiles, folder: Path) -> None:
        from flopy.mf6 import MFSimulation

        kinds = {each.kind for each in files.packages} - {"oc", "obs"}
        wanted = [*kinds, *(f"{kind}a" for kind in kinds if kind in ("rch", "evt"))]
        self.simulation = MFSimulation.load(
            sim_ws=folder, verbosity_level=0, load_only=wanted, use_pandas=False
        )
        self._packages = self.simulation.get_model().packagelist

    def package(self, listed: ListedPackage) -> Any:
        """Return FloPy's object for a package, found by order since two may share a file."""
        alike = [p for p in self._packages if p.package_type in (listed.kind, f"{listed.kind}a")]
        return alike[int(listed.name.rpartition("_")[2])]


def array_of(data: Any, size: int, default: float | None = None) -> Floats | None:
    """Return a FloPy array with its FACTOR applied, of shape (size,), or else `default`."""
    found = data.get_data(apply_mult=True) if data.has_data() else default
    return None if found is None else np.broadcast_to(np.ravel(found), size).astype(float)
