"""Coverage-guided fuzzing of the Gmsh reader: any file must give a mesh or an InputError.

    pip install atheris
    python scripts/fuzz_gmsh.py -max_total_time=120

It starts from the small meshes of the tests. A file that fails is kept as crash-* or timeout-*.
"""

import shutil
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import atheris

with atheris.instrument_imports(include=["fem_pickle"]):
    from fem_pickle.base.errors import InputError
    from fem_pickle.io.meshes.reader import read_mesh


def main() -> None:
    with TemporaryDirectory() as folder:
        corpus, path = Path(folder) / "corpus", Path(folder) / "mesh.msh"
        corpus.mkdir()
        for seed in (Path(__file__).parents[1] / "tests" / "data").glob("zones-*.msh"):
            shutil.copy(seed, corpus)

        def read(content: bytes) -> None:
            path.write_bytes(content)
            with suppress(InputError):
                read_mesh(path)

        atheris.Setup([*sys.argv, "-timeout=10", str(corpus)], read)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
