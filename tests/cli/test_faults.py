"""Faulty and untidy input: each has its right result, on one rank and on two.

Each fault edits a clean case. As a script, this file runs them all and notes what every rank saw.
"""

import json
import shutil
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from helpers import DATA, PRIOR_KEYS, cli, launch, read_cells, read_summary, write_case, write_table

from fem_pickle.base.errors import InputError
from fem_pickle.cli import commands
from fem_pickle.grid.meshing import box_arrays


def edit(name, old, new):
    def apply(folder):
        text = (folder / name).read_text()
        assert old in text
        (folder / name).write_text(text.replace(old, new, 1))

    return apply


def append(name, text):
    return lambda folder: (folder / name).write_text((folder / name).read_text() + text)


def rewrite(name, change, header="x,y,value"):
    def apply(folder):
        write_table(
            folder / name, header, change(np.loadtxt(folder / name, delimiter=",", skiprows=1))
        )

    return apply


def values(change):
    return lambda table: np.column_stack([table[:, :2], change(table[:, 2])])


def both(*changes):
    return lambda folder: [change(folder) for change in changes]


def mesh_file(text):
    return both(
        edit("case.toml", "box = [[0, 0], [1, 1]]\ncells = [16, 16]", 'file = "site.msh"'),
        lambda folder: (folder / "site.msh").write_text(text),
    )


def gmsh(move=lambda points: points, keep=slice(None), extra=""):
    points, cells = box_arrays([0, 0], [1, 1], [16, 16])
    nodes = [f"{i} {x:.17g} {y:.17g} 0" for i, (x, y) in enumerate(move(points), 1)]
    quads = [f"{i} 3 2 1 1 {a} {b} {d} {c}" for i, (a, b, c, d) in enumerate(cells[keep] + 1, 1)]
    quads += [extra] * bool(extra)
    parts = [
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes",
        len(nodes),
        *nodes,
        "$EndNodes\n$Elements",
    ]
    return mesh_file("\n".join(map(str, [*parts, len(quads), *quads, "$EndElements\n"])))


def scale(name):
    return edit("case.toml", '"log_k.csv"', f'"log_k.csv", scale = "{name}"')


def twice(table):
    return np.vstack(
        [table[:1] + np.array([0.01, 0, 0.1]), table[:1] - np.array([0, 0, 0.1]), table[1:]]
    )


NO_REFERENCE = edit("case.toml", '[reference]\nfile = "truth.csv"\n', "")
TO_MAP = np.array([512e3, 5403e3, 0])
REFUSED = {
    "missing table": (lambda folder: (folder / "u.csv").unlink(), "u.csv"),
    "missing case": (lambda folder: (folder / "case.toml").unlink(), "case.toml: cannot read"),
    "broken toml": (append("case.toml", "length 3\n"), "not valid TOML"),
    "misspelt key": (
        edit("case.toml", "length", "lenght"),
        "prior.lenght: unknown key. Did you mean 'length'?",
    ),
    "misspelt table": (
        edit("case.toml", "[observations]", "[observation]"),
        "Did you mean 'observations'?",
    ),
    "misplaced key": (append("case.toml", "seed = 2\n"), "Put seed at the top"),
    "misspelt kernel": (
        edit("case.toml", "matern52", "matern25"),
        "'matern25' is not known. Did you mean 'matern",
    ),
    "misspelt side": (edit("case.toml", '"left"', '"lefft"'), "Did you mean 'left'?"),
    "misspelt physical name": (
        both(
            mesh_file((DATA / "square-0.msh").read_text().replace('"left"', '"river"')),
            edit("case.toml", '"left"', '"rivr"'),
        ),
        "Did you mean 'river'?",
    ),
    "side named twice": (edit("case.toml", '"right"', '"left"'), "already has a condition"),
    "no level": (
        both(*[edit("case.toml", "dirichlet", "flux")] * 2),
        "Nothing fixes the level of u",
    ),
    "boundary value not finite": (
        edit("case.toml", "dirichlet = 1.0", "dirichlet = nan"),
        "boundary.0.dirichlet: should be a finite",
    ),
    "too few members": (
        append("case.toml", "[pickle]\nensemble = 19\n"),
        "too few members for 20 observations",
    ),
    "outside": (
        append("u.csv", "1.5,0.5,0.3\n"),
        "u.csv, row 22: (1.5, 0.5) lies outside the mesh",
    ),
    "in a hole": (
        both(gmsh(keep=np.arange(256) != 136), NO_REFERENCE, append("u.csv", "0.52,0.52,0.5\n")),
        "It is in a hole",
    ),
    "beyond a slanted side": (
        both(
            gmsh(lambda p: p + (p[:, :1] == 0) * p[:, 1:] * [-0.5, 0]),
            edit("case.toml", '"left"', '"top"'),
            append("u.csv", "-0.251,0.5,0.5\n"),
            NO_REFERENCE,
        ),
        "u.csv, row 22: (-0.251, 0.5) lies outside",
    ),
    "x and y swapped": (
        both(
            gmsh(lambda p: p + TO_MAP[:2]),
            NO_REFERENCE,
            rewrite("log_k.csv", lambda t: t + TO_MAP, "y,x,value"),
        ),
        "With x and y swapped",
    ),
    "infinity": (append("u.csv", "0.5,0.5,inf\n"), "u.csv, row 22"),
    "not a number": (append("u.csv", "0.5,nan,0.5\n"), "u.csv, row 22"),
    "below detection": (append("log_k.csv", "0.5,0.5,<0.01\n"), "log_k.csv, row 17"),
    "k in m/s as a logarithm": (
        rewrite("log_k.csv", values(lambda y: 1e-5 * np.exp(y))),
        'scale = "linear"',
    ),
    "log10 as ln": (edit("log_k.csv", "value", "log10 K"), "log10"),
    "k of zero": (
        both(
            rewrite("log_k.csv", values(np.exp)),
            scale("linear"),
            append("log_k.csv", "0.5,0.5,0\n"),
        ),
        "row 17: a conductivity of 0",
    ),
    "std of zero": (
        edit("case.toml", '"u.csv"', '"u.csv", std = 0'),
        "observations.u.std: should be greater than 0",
    ),
    "negative std": (
        rewrite("u.csv", lambda t: np.c_[t, 2.5 - np.arange(20)], "x,y,value,std"),
        "u.csv, row 5: std is -0.5",
    ),
    "unreadable mesh": (
        mesh_file("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n9\n1 0"),
        "site.msh",
    ),
    "mixed cells": (gmsh(keep=slice(1, None), extra="999 2 2 1 1 1 2 19"), "triangle"),
    "folded cell": (gmsh(lambda p: p + (np.arange(289) == 40)[:, None] * [0.1, 0]), "folded"),
    "island": (
        both(gmsh(keep=~np.isin(np.arange(256), [6, 8, 23])), NO_REFERENCE),
        "disconnected part",
    ),
    "short reference": (
        rewrite("truth.csv", lambda t: t[1:], "x,y,log_k,u"),
        "255 rows, and the mesh 256 cells",
    ),
    "too large": (
        edit("case.toml", "[16, 16]", "[90000, 90000]"),
        "would fit with a mesh of at most",
    ),
    "too many members": (
        both(
            edit("case.toml", "[16, 16]", "[300, 300]"),
            append("case.toml", "[pickle]\nensemble = 9000000\n"),
        ),
        "would fit with pickle.ensemble = 2000",
    ),
}
# These give the clean case's estimate, with this warning or none.
SAME = {
    "clean": (both(), None),
    "gmsh": (gmsh(), None),
    "two samples in a cell": (
        rewrite("log_k.csv", twice),
        "combined into their mean",
    ),
    "two samples at one place": (
        rewrite("u.csv", lambda t: np.vstack([t, t[:1]])),
        "u.csv, row 2 + u.csv, row 22",
    ),
    "a row with no reading": (append("u.csv", "0.5,0.5,\n"), "1 row has no reading"),
    "k itself": (both(rewrite("log_k.csv", values(np.exp), "x,y,K (m/s)"), scale("linear")), None),
    "log10": (both(rewrite("log_k.csv", values(lambda y: y / np.log(10))), scale("log10")), None),
    "map coordinates": (
        both(
            gmsh(lambda p: p + TO_MAP[:2]),
            NO_REFERENCE,
            *(
                rewrite(n, lambda t: t + TO_MAP, "Easting,Northing,value")
                for n in ("u.csv", "log_k.csv")
            ),
        ),
        None,
    ),
}
NO_PRIOR = edit("case.toml", PRIOR_KEYS, "")
WARNED = {
    "on faces, corners and the boundary": (
        rewrite("u.csv", lambda t: t + np.array([1 / 32, 1 / 32, 0])),
        None,
    ),
    "equal samples": (both(NO_PRIOR, rewrite("log_k.csv", values(np.zeros_like))), "all equal"),
    "two heads in a cell that disagree": (
        rewrite("u.csv", twice),
        "so discount, these samples of u: u.csv, row",
    ),
    "collapsing length": (
        both(
            edit("case.toml", "length = 0.25\n", ""),
            edit("case.toml", "[observations]", '[observations]\nerrors = "given"'),
            rewrite(
                "log_k.csv",
                lambda _: [
                    [x / 16 + 0.01, y / 16 + 0.01, (x + y) % 2] for x in range(4) for y in range(4)
                ],
            ),
        ),
        "length ended at its lower bound",
    ),
}
FAULTS = REFUSED | SAME | WARNED


@pytest.fixture(scope="module", params=[1, 2], ids=["one rank", "two ranks"])
def outcomes(request, tmp_path_factory):
    root = tmp_path_factory.mktemp("faults")
    clean = write_case(root / "template", PRIOR_KEYS).parent
    for name, (change, _) in FAULTS.items():
        change(shutil.copytree(clean, root / "cases" / name.replace("/", " per ")))
    launch(__file__, root / "cases", ranks=request.param)

    def outcome(name):
        folder = root / "cases" / name.replace("/", " per ")
        return folder / "out", [
            json.loads((folder / f"{rank}.json").read_text()) for rank in range(request.param)
        ]

    return outcome


@pytest.mark.parametrize("name", REFUSED)
def test_refused_on_every_rank_with_nothing_written(outcomes, name):
    out, messages = outcomes(name)
    for message in messages:
        assert REFUSED[name][1] in str(message)
    assert not out.exists()


@pytest.mark.parametrize("name", SAME | WARNED)
def test_accepted_with_the_right_result(outcomes, name):
    out, statuses = outcomes(name)
    assert set(statuses) == {0}
    warnings, expected = read_summary(out)["warnings"], FAULTS[name][1]
    assert any(expected in warning for warning in warnings) if expected else warnings == []
    if name in SAME:
        np.testing.assert_allclose(
            read_cells(out)["log_k"], read_cells(outcomes("clean")[0])["log_k"], atol=1e-5
        )


@pytest.mark.parametrize("ranks", [None, 2])
def test_the_process_exits_2_with_one_message(tmp_path, ranks):
    case = write_case(tmp_path)
    REFUSED["unreadable mesh"][0](tmp_path)
    done = launch("-m", "fem_pickle", "run", case, "--out", tmp_path / "out", ranks=ranks, status=2)
    assert done.stderr.count("Error: ") == 1
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--set", "pickle.gama=1"], "Did you mean 'gamma'?"),
        (["--set", "pickle.gamma=-1"], "should be greater than 0"),
        (["--set", "gamma"], "write KEY=VALUE"),
        (["--set", "boundary.7.flux=1"], "Cannot set boundary.7.flux"),
        (["--method", "pikle"], "Did you mean 'pickle'?"),
    ],
)
def test_bad_arguments(tmp_path, words, message):
    result = cli("run", write_case(tmp_path), "--out", tmp_path / "out", *words)
    assert result.exit_code == 2
    assert message in result.stderr


if __name__ == "__main__":
    for folder in sorted(Path(sys.argv[1]).iterdir()):
        method = "pickle" if "members" in folder.name else "ckle-map"
        try:
            seen = commands.run(
                folder / "case.toml", folder / "out", method, None, True, False, None, False
            )
        except InputError as error:
            seen = str(error)
        (folder / f"{MPI.COMM_WORLD.rank}.json").write_text(json.dumps(seen))
