"""Declare the commands and their arguments. The solvers load only once these have been parsed.

The docstrings of the commands are the text of --help.
"""

import gc
import os
import shlex
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any, Literal

import typer

from fem_pickle.base.backend import require_backend
from fem_pickle.base.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    epilog="Exit status: 0 done, 2 bad input, 3 not converged. PETSc options go after --.",
)

CaseFile = Annotated[Path, typer.Argument(metavar="CASE.toml", help="The case file.")]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Set a dotted key, such as pickle.gamma=auto."),
]
MethodName = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="kriging, cokriging, pilot-points, pickle, ckle-map, map, pinn or uniform.",
    ),
]
NoReport = Annotated[bool, typer.Option("--no-report", help="Draw no figures and no page.")]
ShowProgress = Annotated[
    bool, typer.Option("--progress", help="Print progress even when piped, as under mpiexec.")
]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"fem-pickle {__version__}")
        raise typer.Exit


@app.callback()
def overview(
    _version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Estimate a conductivity field and its uncertainty from a few wells."""


@app.command()
def init(
    directory: Annotated[Path, typer.Argument(metavar="DIR")],
    modflow: Annotated[
        Path | None,
        typer.Option(metavar="mfsim.nam", help="Write a case for this MODFLOW 6 simulation."),
    ] = None,
    pumping_test: Annotated[
        bool, typer.Option("--pumping-test", help="Write an example of pumping tests.")
    ] = False,
) -> None:
    """Write a commented example case that runs, or one for your MODFLOW model."""
    _call("init", **locals())


@app.command()
def check(case: CaseFile, method: MethodName = None, overrides: Overrides = None) -> None:
    """Read a case and describe what was understood."""
    _call("check", **locals())


@app.command()
def run(
    case: CaseFile,
    out: Out,
    method: MethodName = None,
    overrides: Overrides = None,
    no_report: NoReport = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue from the checkpoints in DIR.")
    ] = False,
    prepared: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Reuse the ensemble that `prepare` wrote.")
    ] = None,
    progress: ShowProgress = False,
) -> None:
    """Estimate log_k and u everywhere."""
    _call("run", **locals())


@app.command()
def forward(
    case: CaseFile,
    out: Out,
    field: Annotated[
        Path | None,
        typer.Option(
            metavar="CELLS.csv",
            help="log_k in every cell, or one number; by default prior.mean or MODFLOW's K.",
        ),
    ] = None,
    column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column that holds log_k.")
    ] = None,
    overrides: Overrides = None,
    no_report: NoReport = False,
) -> None:
    """Solve for u with a given log_k, and report the water budget."""
    _call("forward", **locals())


@app.command()
def compare(
    case: CaseFile,
    out: Out,
    methods: Annotated[
        str | None, typer.Option(metavar="A,B", help="By default all but pinn and uniform.")
    ] = None,
    overrides: Overrides = None,
    progress: ShowProgress = False,
) -> None:
    """Run several methods on one case, for one table and one figure."""
    _call("compare", **locals())


@app.command()
def suggest(
    case: CaseFile,
    out: Out,
    count: Annotated[int, typer.Option("-n", "--count", min=1, help="How many places.")] = 5,
    quantity: Annotated[Literal["u", "log_k"], typer.Option(help="What would be measured.")] = "u",
    candidates: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of x,y[,z][,name] to choose among.")
    ] = None,
    std: Annotated[
        float | None, typer.Option(min=0, help="The error of a new measurement.")
    ] = None,
    experiment: Annotated[
        str | None, typer.Option(metavar="NAME", help="Measure u in this one.")
    ] = None,
    prediction: Annotated[
        str | None,
        typer.Option("--for", metavar="NAME", help="Narrow this prediction, not the whole field."),
    ] = None,
    overrides: Overrides = None,
    progress: ShowProgress = False,
) -> None:
    """Find the next places to measure, with a map."""
    _call("suggest", **locals())


@app.command()
def prepare(
    case: CaseFile, out: Out, overrides: Overrides = None, progress: ShowProgress = False
) -> None:
    """Save PICKLE's ensemble, so that `run --prepared DIR` can invert new readings of u."""
    _call("prepare", **locals())


def load_commands() -> ModuleType:
    """Import the commands, and the solvers with them."""
    # Imports make many objects and little garbage: collecting meanwhile costs a tenth of a second.
    gc.disable()
    try:
        require_backend()
        return import_module("fem_pickle.cli.commands")
    except ImportError as error:
        print(f"Error: {error}", file=sys.stderr)
        raise typer.Exit(1) from None
    finally:
        gc.freeze()
        gc.enable()


def _call(command: str, **arguments: Any) -> None:
    """Run the function of this name in commands.py, and exit with its status."""
    commands = load_commands()
    raise typer.Exit(commands.call(getattr(commands, command), arguments))


def main() -> None:
    """Run the `fem-pickle` program. Arguments after -- are passed to PETSc as its options."""
    words = sys.argv[1:]
    cut = words.index("--") if "--" in words else len(words)
    options = os.environ.get("PETSC_OPTIONS", ""), shlex.join(words[cut + 1 :])
    os.environ["PETSC_OPTIONS"] = " ".join(options)
    app(words[:cut], prog_name="fem-pickle")
