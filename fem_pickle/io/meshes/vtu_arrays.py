"""Read the arrays of a VTK XML file, in any encoding and compression.

meshio is not used for them. It mixes up raw appended arrays, and fails on the whole file for one
array of strings, or for LZ4. Here an array is decoded only when it is asked for.
"""

import base64
import lzma
import re
import zlib
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fem_pickle.base.errors import InputError

_NUMBER_TYPE = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")


def holds_numbers(array: Element) -> bool:
    return bool(_NUMBER_TYPE.fullmatch(array.get("type", "")))


class VtkFile:
    """This holds a VTK file's XML tree, and reads its DataArray elements on demand."""

    def __init__(self, path: Path) -> None:
        self.path, content = path, path.read_bytes()
        self._appended, self._is_raw = memoryview(b""), False
        # Raw bytes are not XML, so they are cut out first.
        if start := re.search(rb"(<AppendedData[^>]*>)\s*_", content):
            end = content.rindex(b"</AppendedData>")
            self._appended = memoryview(content)[start.end() : end]
            self._is_raw = b"raw" in start[1]
            content = content[: start.end(1)] + content[end:]
        self.root = ElementTree.fromstring(content.lstrip())
        self._is_big = self.root.get("byte_order") == "BigEndian"
        self._header = self._dtype(self.root.get("header_type", "UInt32"))
        self._compressor = self.root.get("compressor")

    def read(self, array: Element) -> NDArray:
        """Return the numbers of a DataArray element, as a flat array."""
        dtype, form = self._dtype(array.attrib["type"]), array.get("format", "ascii").lower()
        if form == "appended":
            source = _Source(self._appended[int(array.attrib["offset"]) :], self._is_raw)
            return np.frombuffer(self._unpack(source), dtype)
        # The numbers may follow an InformationKey element.
        words = " ".join([array.text or "", *(child.tail or "" for child in array)]).split()
        if form == "ascii":
            return np.array(words, np.float64)
        return np.frombuffer(self._unpack(_Source(memoryview("".join(words).encode()))), dtype)

    def _dtype(self, name: str) -> np.dtype:
        if not _NUMBER_TYPE.fullmatch(name):
            raise self._unsupported(f"numbers of the type {name}")
        return np.dtype(name.lower()).newbyteorder(">" if self._is_big else "<")

    def _unpack(self, source: "_Source") -> bytes:
        """Read one binary array: a header of sizes, then its bytes or its compressed blocks."""

        def header(count: int) -> list[int]:
            return np.frombuffer(source.take(count * self._header.itemsize), self._header).tolist()

        if not self._compressor:
            return source.take(header(1)[0])
        count, full, last = header(3)
        return b"".join(
            self._inflate(source.take(size), last if last and number == count else full)
            for number, size in enumerate(header(count), 1)
        )

    def _inflate(self, block: bytes, size: int) -> bytes:
        """Decompress one block, whose uncompressed length is `size`."""
        match self._compressor:
            case "vtkZLibDataCompressor":
                return zlib.decompress(block)
            case "vtkLZMADataCompressor":
                return lzma.decompress(block)
            case "vtkLZ4DataCompressor":
                import lz4.block

                return lz4.block.decompress(block, uncompressed_size=size)
        raise self._unsupported(f"the compressor {self._compressor}")

    def _unsupported(self, feature: str) -> InputError:
        return InputError(
            f"{self.path} uses {feature}, which fem-pickle cannot read. Save it again from "
            "ParaView, with its default settings."
        )


class _Source:
    """This cursor reads raw or Base64 bytes in order.

    Some writers pad the Base64 after an array's header, and others run on into its data.
    """

    def __init__(self, content: memoryview, is_raw: bool = False) -> None:
        self._content, self._is_raw, self._spare = content, is_raw, b""

    def take(self, count: int) -> bytes:
        """Return the next `count` decoded bytes."""
        while (lacking := count - len(self._spare)) > 0:
            length = lacking if self._is_raw else 4 * -(-lacking // 3)
            if length > len(self._content):
                raise ValueError("an array has fewer bytes than it declares")
            part, self._content = bytes(self._content[:length]), self._content[length:]
            if not self._is_raw:
                part = b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", part)))
            self._spare += part
        taken, self._spare = self._spare[:count], self._spare[count:]
        return taken
