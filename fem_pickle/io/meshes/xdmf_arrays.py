"""Read the arrays of an XDMF file, whether inline, in HDF5 or binary, and whole or sliced."""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fem_pickle.base.errors import InputError
from fem_pickle.io.meshes.hdf import load_h5py

_NUMBER_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_MOST_REFERENCES = 20


class XdmfFile:
    """This holds an XDMF file's XML tree, and reads its DataItem elements on demand."""

    def __init__(self, path: Path) -> None:
        self.path, self.root = path, ElementTree.parse(path).getroot()

    def unsupported(self, feature: str) -> InputError:
        """Return the error for a feature of XDMF that is not read."""
        return InputError(
            f"{self.path} uses {feature}, which fem-pickle cannot read. Open it in ParaView, and "
            "save it as a .vtu file."
        )

    def resolve(self, element: Element) -> Element:
        """Return the element that a Reference or an XInclude points to, or the element itself."""
        for _ in range(_MOST_REFERENCES):
            if element.tag.endswith("}include") and not element.get("href"):
                target = re.sub(r"^xpointer\((.*)\)$", r"\1", element.get("xpointer", ""))
            elif (target := element.get("Reference", "")) == "XML":
                target = (element.text or "").strip()
            elif element.tag.endswith("}include"):
                raise self.unsupported("an XInclude of another file")
            elif not target:
                return element
            try:
                element = self.root.findall("." + re.sub(r"^/+Xdmf", "", target))[0]
            except (IndexError, SyntaxError, KeyError, TypeError):
                raise self.unsupported(f"the reference '{target}'") from None
        raise ValueError("its references form a ring")

    def arrays(self, parent: Element) -> list[NDArray]:
        """Return the arrays of an element's DataItem children."""
        items = [self.resolve(child) for child in parent if child.tag != "Information"]
        return [self._read(item) for item in items]

    def _read(self, item: Element) -> NDArray:
        """Return the array of one DataItem."""
        kind = item.get("ItemType", item.get("Type", "Uniform"))
        shape = [int(size) for size in item.get("Dimensions", "-1").split()]
        match kind.lower():
            case "hyperslab":
                selection, source = self.arrays(item)
                starts, strides, counts = selection.astype(np.int64).reshape(3, -1)
                source = source.ravel() if len(starts) == 1 else source
                return source[tuple(map(slice, starts, starts + strides * counts, strides))]
            case "coordinate" | "coordinates":
                selection, source = self.arrays(item)
                return source[tuple(selection.astype(np.int64).reshape(-1, source.ndim).T)]
            case "function" | "collection" | "tree":
                raise self.unsupported(f"a DataItem of the type {kind}")
        text = (item.text or "").strip()
        match item.get("Format", "XML").lower():
            case "xml":
                return np.array(text.split(), np.float64).reshape(shape)
            case "hdf" | "hdf5" | "h5":
                file, _, dataset = text.rpartition(":")
                values = self._read_hdf(self._beside(file), dataset)
                return values.reshape(shape) if values.size == np.prod(shape) else values
            case "binary" if item.get("Compression", "Raw").lower() == "raw":
                number = item.get("NumberType", item.get("DataType", "Float")).lower()
                size = item.get("Precision", "1" if "char" in number else "4")
                order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
                dtype, seek = f"{order}{_NUMBER_KINDS[number]}{size}", int(item.get("Seek", 0))
                values = np.fromfile(self._beside(text), dtype, np.prod(shape), offset=seek)
                return values.reshape(shape)
        raise self.unsupported(
            f"arrays in the format {item.get('Compression', item.get('Format'))}"
        )

    def _beside(self, name: str) -> Path:
        """Return the path of a data file that the XDMF file names. Refuse a missing one."""
        if not (data := self.path.parent / name).is_file():
            raise InputError(
                f"{self.path} keeps its arrays in {data}, which is missing. Copy it too."
            )
        return data

    def _read_hdf(self, file: Path, name: str) -> NDArray:
        """Read an HDF5 dataset. Refuse one whose compression filter is not installed."""
        h5py = load_h5py()
        with h5py.File(file, "r") as data:
            settings = data[name].id.get_create_plist()
            for number in range(settings.get_nfilters()):
                if not h5py.h5z.filter_avail(code := settings.get_filter(number)[0]):
                    raise InputError(
                        f"{file} is compressed with HDF5's filter {code}, which is not installed. "
                        "Write it again with gzip, or with no compression."
                    )
            return data[name][()]
