"""Copy a simulation's input files, with every file name changed to lie within one folder.

MODFLOW, run on the copy, then reads and writes nothing of the original.
"""

import posixpath
import re
from itertools import pairwise
from pathlib import Path, PureWindowsPath

from fem_pickle.io.modflow.blocks import resolve_path, spans_of, text_of
from fem_pickle.io.modflow.name_files import NAME_FILE

_NAMES_A_FILE = re.compile(r"^.*(?:open/close|filein|fileout).*$", re.IGNORECASE | re.MULTILINE)
_ANY_LINE = re.compile(r"^.+$", re.MULTILINE)


def input_files(folder: Path) -> dict[str, bytes]:
    """Return the content of each input file by its new name. Missing files are left out."""
    copier = _Copier(folder)
    copier.take(NAME_FILE, "nam")
    return copier.files


def write_files(files: dict[str, bytes], folder: Path) -> None:
    """Write files, given as {relative name: content}, into a folder."""
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)


class _Copier:
    """A copier follows the file names from mfsim.nam, and collects each file under a new name."""

    def __init__(self, folder: Path) -> None:
        self._folder, self.files = folder, dict[str, bytes]()
        self._names: dict[Path, str] = {}
        self._taken: set[str] = set()

    def take(self, name: str, kind: str) -> str:
        """Collect a file and those that it names, and return its new name.

        `kind` is "nam" (a name file), "package", "blocks" (a FILEIN file, such as a time series),
        "data" (an OPEN/CLOSE file, copied unchanged) or "output" (only renamed).
        """
        path = resolve_path(self._folder, name)
        # Two packages may share a file, and be calibrated differently.
        if path in self._names and kind != "package":
            return self._names[path]
        self._names[path] = new = self._free_name(name, kind == "output")
        if kind != "output" and path.is_file():
            data = path.read_bytes()
            if kind != "data":
                lines = _ANY_LINE if kind == "nam" else _NAMES_A_FILE
                text = lines.sub(lambda line: self._follow_line(line[0], kind), text_of(data))
                data = text.encode("utf-8", "surrogateescape")
            self.files[new] = data
        return new

    def _free_name(self, name: str, is_output: bool) -> str:
        """Return an unused name within the folder, as close to the original as possible."""
        new = posixpath.normpath(name.replace("\\", "/"))
        if new.startswith(("/", "../")) or PureWindowsPath(new).drive:
            new = "outside/" * (not is_output) + posixpath.basename(new)
        new = new.replace("/", "_") if is_output else new  # MODFLOW makes no folder
        (stem, suffix), count = posixpath.splitext(new), 1
        while new.lower() in self._taken:
            new = f"{stem}_{(count := count + 1)}{suffix}"
        self._taken.add(new.lower())
        return new

    def _follow_line(self, line: str, kind: str) -> str:
        """Collect any file that a line names, and return the line with the new name."""
        spans = spans_of(line)
        kinds = {"open/close": "data", "filein": "blocks", "fileout": "output"}
        if kind == "nam" and spans:
            first = spans[0][0].lower()
            if first.endswith("6"):
                kinds[first] = "nam" if first == "gwf6" else "package"
            kinds |= {"list": "output"} if first == "list" else {}
        for (word, *_), (name, start, end) in pairwise(spans):
            if word.lower() in kinds:
                new = self.take(name, kinds[word.lower()])
                quoted = f"'{new}'" if re.search(r"[\s,]", new) else new
                return line if new == name else line[:start] + quoted + line[end:]
        return line
