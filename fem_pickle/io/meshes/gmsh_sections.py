"""Split a Gmsh file into its $Sections, and read the numbers in them."""

import codecs
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError


class Numbers:
    """This cursor reads the numbers of a section in order, from text or from binary."""

    def __init__(self, name: str, body: bytes, binary: bool, size_bytes: int) -> None:
        self._name, self._body, self._size_type = name, body, f"<i{size_bytes}"
        self._parsed = None if binary else np.fromstring(body, sep=" ")
        self._position = 0

    def ints(self, count: int) -> list[int]:
        return [int(value) for value in self._take("<i4", count)]

    def sizes(self, count: int) -> Ints:
        """Read `count` values of Gmsh's size_t, in which counts and node tags are stored."""
        return self._take(self._size_type, count).astype(np.int64)

    def floats(self, count: int) -> Floats:
        return self._take("<f8", count)

    def check_end(self) -> None:
        """Raise ValueError if any of the section is left unread."""
        if self._parsed is None:
            left = len(self._body[self._position :].strip())
        else:
            left = len(self._parsed) - self._position
        if left:
            raise ValueError(f"${self._name} has more entries than it declares")

    def _take(self, dtype: str, count: int) -> NDArray:
        """Read the next `count` numbers, which have this `dtype` in a binary file."""
        if self._parsed is None:
            values = np.frombuffer(self._body, dtype, count, self._position)
            self._position += values.nbytes
        else:
            values = self._parsed[self._position : self._position + count]
            self._position += count
        if len(values) != count:
            raise ValueError(f"${self._name} has fewer entries than it declares")
        return values


class Sections:
    """This is a Gmsh file in memory, with its format version and its sections by name."""

    def __init__(self, path: Path) -> None:
        content = path.read_bytes()
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            content = content.decode("utf-16").encode()
        if b"\n" not in content[:100]:
            content = content.replace(b"\r", b"\n")
        self._path, self._content = path, content
        version, binary, size_bytes = self.body("MeshFormat").split()[:3]
        self.version, self.binary = version.decode(), binary == b"1"
        self._size_bytes = int(size_bytes)
        if self.binary and b"\n\0\0\0\1" in self.body("MeshFormat"):
            raise InputError(f"{path} is big-endian. Open it in Gmsh, and save it as text.")

    def body(self, name: str) -> bytes:
        """Return the bytes between $name and $Endname, or none if there is no such section."""
        start = re.search(rb"\$%b[ \t]*\r?\n" % name.encode(), self._content)
        if start is None:
            return b""
        end = self._content.find(b"$End" + name.encode(), start.end())
        if end < 0:
            raise InputError(
                f"{self._path} is cut short: $End{name} is missing. Save or copy it again."
            )
        return self._content[start.end() : end]

    def numbers(self, name: str) -> Numbers:
        return Numbers(name, self.body(name), self.binary, self._size_bytes)

    def physical_names(self) -> dict[tuple[int, int], str]:
        """Return the names of the physical groups, by (dimension, tag)."""
        body = self.body("PhysicalNames")
        try:
            text = body.decode()
        except UnicodeDecodeError:
            text = body.decode("cp1252", errors="replace")
        entries = re.findall(r'(\d)[ \t]+(\d+)[ \t]+"(.+)"', text)
        return {(int(dim), int(tag)): name for dim, tag, name in entries}
