"""Install fem-pickle and DOLFINx into a folder. `make` and the container recipes call this.

DOLFINx comes from conda-forge, by environment.yml. If conda-forge cannot be reached, it comes from
the `binary` extra. This script runs before anything is installed, so it keeps to the standard
library of Python 3.8.
"""

from __future__ import annotations

import argparse
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

SCRIPTS = Path(__file__).resolve().parent
PROJECT = SCRIPTS.parent
ENVIRONMENT = PROJECT / "environment.yml"
CONSTRAINTS = PROJECT / "constraints.txt"
# How micromamba, mamba, conda and rattler_create.py report a channel that does not answer.
NETWORK_FAULT = re.compile(
    r"Download error|Subdir \S+ not loaded|Could not load repodata|Transfer finalized, status: [45]"
    r"|Conda(HTTP|SSL)Error|ProxyError|UnavailableInvalidChannel|The channel cannot be reached"
)


class InstallError(Exception):
    """The installation cannot go on. The message says what to do."""


class StepError(InstallError):
    """A command failed. The message ends with its last lines, and the file `log` holds them all."""

    def __init__(self, command: list[str], log: Path) -> None:
        self.log = log
        last_lines = "\n".join(log.read_text(errors="replace").strip().splitlines()[-15:])
        super().__init__(f"This failed: {shlex.join(command)}\n{last_lines}\nAll of it: {log}")


class UnreachableError(InstallError):
    """conda-forge does not answer."""


def run(*words: str | Path, **variables: str) -> None:
    """Run a command with its output in a log, and print a dot for every two seconds of it."""
    command = [str(word) for word in words]
    with tempfile.NamedTemporaryFile(prefix="fem-pickle-", suffix=".log", delete=False) as log:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env={**os.environ, **variables},
        )
    try:
        while process.poll() is None:
            try:
                process.wait(timeout=2)
            except subprocess.TimeoutExpired:
                print(".", end="", flush=True)
    finally:
        process.kill()  # after Ctrl-C, nothing may go on writing into the folder
        process.wait()
    if process.returncode:
        raise StepError(command, Path(log.name))
    os.unlink(log.name)


@contextmanager
def step(title: str) -> Iterator[None]:
    """Print one line: the title, the dots of the commands within, and the time taken."""
    print(title, end=" ", flush=True)
    start = time.monotonic()
    try:
        yield
    except BaseException:
        print(" failed", flush=True)
        raise
    print(f" {time.monotonic() - start:.0f} s", flush=True)


def is_environment(folder: Path) -> bool:
    """Tell whether conda or venv made the folder."""
    return (folder / "conda-meta").is_dir() or (folder / "pyvenv.cfg").is_file()


def remove(folder: Path) -> None:
    """Delete a folder, or the link that stands for it."""
    if folder.is_symlink():
        folder.unlink()
    elif folder.exists():
        shutil.rmtree(folder)


@contextmanager
def replacing(folder: Path) -> Iterator[None]:
    """Clear the way for a new environment, and put the old one back if that cannot be built.

    An environment holds its own path, so the new one cannot be built elsewhere and moved in. The
    old one is kept as FOLDER.old, since the user may have added to it. FOLDER.unfinished exists
    meanwhile, so that what a killed run has left is known, and deleted.
    """
    aside, unfinished = (folder.with_name(folder.name + end) for end in (".old", ".unfinished"))
    if Path(sys.prefix).resolve() == folder.resolve():
        raise InstallError(f"{folder} cannot be replaced by its own Python. Deactivate it first.")
    if unfinished.exists() or (folder.is_dir() and not any(folder.iterdir())):
        remove(folder)
    keep = os.path.lexists(folder)
    for each in (folder, aside) if keep else ():
        if each.exists() and not is_environment(each):
            raise InstallError(f"{each} is in the way, and is not a Python environment. Move it.")
    if keep:
        remove(aside)
        folder.rename(aside)
    folder.parent.mkdir(parents=True, exist_ok=True)
    unfinished.touch()
    try:
        yield
    except BaseException:
        remove(folder)
        if keep:
            aside.rename(folder)
        raise
    finally:
        unfinished.unlink()
    if keep:
        print(f"The earlier environment is now {aside}. Delete it if you added nothing to it.")


def conda_program() -> str | None:
    """Find micromamba, mamba or conda. A shell may know them only as functions, by a variable."""
    names = "micromamba", "mamba", os.environ.get("MAMBA_EXE"), "conda", os.environ.get("CONDA_EXE")
    return next(filter(None, (shutil.which(name) for name in names if name)), None)


def conda_specs() -> list[str]:
    """Read the dependencies in environment.yml, which must be a flat list.

    They go on the command line because only there do all versions of conda, mamba and micromamba
    agree on how to leave out the user's other channels.
    """
    dependencies = ENVIRONMENT.read_text().partition("\ndependencies:")[2]
    return re.findall(r"^ *- ([^\s#]+)", dependencies, re.MULTILINE)


def create(folder: Path, program: str | None) -> None:
    """Solve and install the dependencies by that program, or else by py-rattler."""
    if program:
        channel = "--override-channels", "--channel", "conda-forge"
        run(program, "create", "--yes", "--prefix", folder, *channel, *conda_specs())
        return
    with tempfile.TemporaryDirectory() as tools:
        pip = sys.executable, "-m", "pip", "install", "--only-binary=:all:"
        run(*pip, "--target", tools, "py-rattler<0.29")
        run(sys.executable, SCRIPTS / "rattler_create.py", folder, *conda_specs(), PYTHONPATH=tools)


def make_conda_environment(folder: Path) -> None:
    """Build environment.yml in the folder, unless it was built there with the same packages."""
    record = folder / "conda-meta/fem-pickle.txt"
    wanted = "\n".join([str(folder), *conda_specs()])
    if record.is_file() and record.read_text() == wanted:
        print("[1/3] DOLFINx from conda-forge is in place")
        return
    program = conda_program()
    name = Path(program).name if program else "py-rattler"
    with replacing(folder), step(f"[1/3] Fetching DOLFINx from conda-forge, by {name}"):
        try:
            create(folder, program)
        except StepError as error:
            if NETWORK_FAULT.search(error.log.read_text(errors="replace")):
                raise UnreachableError(f"conda-forge cannot be reached: see {error.log}") from None
            raise
        run(folder / "bin/python", "-I", SCRIPTS / "finish_environment.py", "activation")
    record.write_text(wanted)


def suits_binary(python: str | Path) -> bool:
    """Tell whether this is Python 3.12 or later, with venv."""
    check = "import sys, ensurepip, venv; sys.exit(sys.version_info < (3, 12))"
    return bool(shutil.which(python)) and not subprocess.call(
        [python, "-c", check], stderr=subprocess.DEVNULL
    )


def other_pythons() -> Iterator[str | Path]:
    """List the interpreters on PATH, in pyenv and in uv."""
    yield from ("python3.12", "python3.13", "python3.14", "python3")
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    yield from sorted(pyenv.glob("versions/3.1[2-9]*/bin/python"))
    if shutil.which("uv"):
        yield subprocess.getoutput("uv python find --no-project '>=3.12'")


def make_virtual_environment(folder: Path) -> None:
    """Make a venv for the `binary` extra, unless a working one is there."""
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        raise InstallError("The `binary` extra is for Linux x86-64 alone: see docs/install.md.")
    is_whole = all((folder / name).is_file() for name in ("pyvenv.cfg", "bin/pip", "bin/activate"))
    is_whole &= not folder.with_name(folder.name + ".unfinished").exists()
    if is_whole and suits_binary(folder / "bin/python"):
        print("[1/3] The virtual environment is in place")
        return
    python = next(filter(suits_binary, [sys.executable, *other_pythons()]), None)
    if python is None:
        raise InstallError(
            "The `binary` extra needs Python 3.12 or later with venv, and none was found. Install "
            "one, for example by `uv python install 3.12`, or name it: make setup PYTHON=..."
        )
    with replacing(folder), step("[1/3] Making a virtual environment"):
        run(python, "-m", "venv", folder)


def make_environment(folder: Path, stack: str) -> str:
    """Make the environment that `stack` asks for, and return its kind: conda or binary."""
    if stack != "binary":
        try:
            make_conda_environment(folder)
            return "conda"
        except UnreachableError as error:
            if stack == "conda":
                raise
            print(
                f"{error}\nTaking the `binary` extra instead, a third party's build of DOLFINx. "
                "`make setup` tries conda-forge again."
            )
    make_virtual_environment(folder)
    return "binary"


def constraints_beside_conda(folder: Path) -> str:
    """Return constraints.txt, but with what conda installed held at the version that it has.

    pip would otherwise put PyPI's NumPy, with a second BLAS, over the one that DOLFINx links to.
    """

    def canonical(name: str) -> str:
        return re.sub(r"[-_.]+", "-", name).lower()

    pins = {
        canonical(line.partition("==")[0]): line
        for line in CONSTRAINTS.read_text().splitlines()
        if not line.startswith("#")
    }
    for installer in folder.glob("lib/python*/site-packages/*.dist-info/INSTALLER"):
        if installer.read_text().strip() != "pip":
            name, _, version = installer.parent.stem.partition("-")
            pins[canonical(name)] = f"{name}=={version}"
    return "\n".join(pins.values())


def install(folder: Path, stack: str, extras: list[str], editable: bool) -> None:
    """Make the environment, install the package into it, and compile its kernels."""
    stack = make_environment(folder, stack)
    extras = [*extras, "binary"] if stack == "binary" else extras
    package = f"{PROJECT}[{','.join(extras)}]" if extras else str(PROJECT)
    python = folder / "bin/python", "-I"
    title = f"[2/3] Installing fem-pickle[{','.join(extras)}], by pip".replace("[]", "")
    with step(title), tempfile.NamedTemporaryFile("w", suffix=".txt") as pins:
        pins.write(
            constraints_beside_conda(folder) if stack == "conda" else CONSTRAINTS.read_text()
        )
        pins.flush()
        run(*python, "-m", "pip", "install", "-c", pins.name, *["--editable"] * editable, package)
    with step("[3/3] Compiling the kernels"):
        run(*python, SCRIPTS / "finish_environment.py", "kernels")
    print(f"Ready. To use it: source {shlex.quote(str(folder / 'bin/activate'))}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=os.path.abspath)
    parser.add_argument("--stack", choices=["auto", "conda", "binary"], default="auto")
    parser.add_argument("--extras", default="", help="such as pinn,modflow")
    parser.add_argument("--editable", action="store_true")
    options = parser.parse_args()
    if os.name == "nt":
        sys.exit("Error: on Windows, use WSL or the container: see docs/install.md.")
    extras = [extra for extra in options.extras.split(",") if extra]
    try:
        install(Path(options.folder), options.stack, extras, options.editable)
    except InstallError as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. Run the same command to go on.")


if __name__ == "__main__":
    main()
