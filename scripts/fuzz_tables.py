"""Coverage-guided fuzzing of tables, from bytes to samples and conditions. Needs atheris.

    python scripts/fuzz_tables.py -max_total_time=120 -timeout=20

Any exception but InputError, a number that is not finite, or a long warning is a fault.
"""

import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["fem_pickle.io.tables"]):
    import fem_pickle.io.tables.reader  # noqa: F401

from fem_pickle.base.errors import InputError
from fem_pickle.base.units import Units
from fem_pickle.grid.frame import Frame
from fem_pickle.io.case import schema
from fem_pickle.io.case.tables import CaseTables

SEEDS = [
    b"well,x (m),y (m),date,head (ft),std (cm)\nA,1,2,2021-01-04,3.5,1\nA,1,2,2021-02-04,dry,0\n",
    b"# note\nsite\tx\ty\tvalue\tunit\n5s\t9n\t9n\t9n\t2s\nA\t1\t2\t3\tft\nB\t2\t2\t4\tm\n",
    b'x;y;T m2/d;std %\nm;m;;\n1,5;"2";3e-1;10\n1,5;2;4;1e300\nTotal;1;2;3\n',
    b"x y month rate_gpm\n1 2 1 -3\n1 2 2 -9\n",
    b"x,y,kind,value (m),conductance (m/d),year\n0,1,robin,2,3,1990\n0,1,flux,2,,1991\n",
]
FOLDER = tempfile.TemporaryDirectory()
TABLE = Path(FOLDER.name, "table.csv")


def read_every_way(content: bytes) -> None:
    TABLE.write_bytes(content)
    units = Units(length="m", time="d") if len(content) % 2 else None
    tables = CaseTables(TABLE.with_name("case.toml"), Frame.plain(2), units)
    for keys in (
        schema.HeadTable(file=TABLE.name),
        schema.ConductivityTable(file=TABLE.name, scale="linear", std=0.1),
    ):
        with suppress(InputError):
            samples = tables.samples(keys)
            assert np.isfinite(samples.values).all() and not np.isinf(samples.std).any()
    with suppress(InputError):
        tables.sources([schema.SourceKeys(kind="well", file=TABLE.name)])
    with suppress(InputError):
        tables.boundaries(schema.BoundaryKeys(file=TABLE.name), "boundary.0")
    with suppress(InputError):
        tables.converter.check_agreement(TABLE, True)
    assert all(len(note) < 1000 for note in tables.notes)


if __name__ == "__main__":
    corpus = Path(FOLDER.name, "corpus")
    corpus.mkdir()
    for number, seed in enumerate(SEEDS):
        (corpus / str(number)).write_bytes(seed)
    atheris.Setup([*sys.argv, str(corpus)], read_every_way)
    atheris.Fuzz()
