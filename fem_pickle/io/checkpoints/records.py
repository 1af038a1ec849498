"""Store named records of arrays in a folder that any number of ranks can read back.

`index.json` holds the format version and a fingerprint of the inputs. A record is one NumPy archive
for each rank that wrote it, named NAME.RANK-of-RANKS.npz, with that rank's cells and its part of
the local stacks; the first also holds the shared arrays and, as JSON text, all else. Archives are
read without pickle, so loading runs no code, and their checksums reveal damage.
"""

import json
import os
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fem_pickle.base.arrays import Ints
from fem_pickle.base.errors import InputError
from fem_pickle.inversion.store import Record
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.ranks import on_root, together

# Format 1 was made with readings of whole cells and with their errors as stated.
RECORDS_FORMAT = 2
INDEX = "index.json"
_PIECE = re.compile(r"(.+)\.(\d+)-of-(\d+)\.npz")


class DamagedError(InputError):
    """A stored file cannot be read back as it was written."""


def stored_index(path: Path) -> tuple[object, dict[str, str]]:
    """Return a folder's format version and fingerprint, or None and {} if they cannot be read."""
    try:
        index = json.loads((path / INDEX).read_text())
        return index["format"], dict(index["fingerprint"])
    except (OSError, ValueError, KeyError, TypeError):
        return None, {}


class RecordFolder:
    """This reads and writes the records of one folder.

    Reading is collective. Writing is not, so that a rank can write from a signal handler.
    """

    def __init__(self, path: Path, partition: Partition, fingerprint: Mapping[str, str]) -> None:
        self.path, self.partition, self.fingerprint = path, partition, dict(fingerprint)
        self._complete: dict[str, int] = {}

    def open(self, remedy: str) -> None:
        """Check the version and the fingerprint, and find the complete records."""
        self._complete = on_root(self.partition.comm, lambda: self._find_complete(remedy))

    def __contains__(self, name: str) -> bool:
        return name in self._complete

    def read(self, name: str, partition: Partition | None = None) -> Record:
        """Return a record, with this rank's cells of its distributed arrays. Collective."""
        with together(self.partition.comm):
            return self._read(name, self._complete[name], (partition or self.partition).cells)

    def write(self, name: str, record: Record, partition: Partition | None = None) -> None:
        """Write this rank's archive of a record, atomically.

        Arrays whose keys start with "local" are distributed by cell, along their last axis. The
        first rank writes all else.
        """
        comm = self.partition.comm
        arrays = {key: value for key, value in record.items() if key.startswith("local")}
        ranks = comm.size if arrays else 1
        if comm.rank >= ranks:
            return
        self.path.mkdir(parents=True, exist_ok=True)
        if arrays:
            arrays["_cells"] = (partition or self.partition).cells
        if comm.rank == 0:
            shared = {key: value for key, value in record.items() if key not in arrays}
            plain = {
                key: value for key, value in shared.items() if not isinstance(value, np.ndarray)
            }
            arrays |= {key: value for key, value in shared.items() if key not in plain}
            arrays["_values"] = np.array(json.dumps(plain, default=lambda value: value.item()))
            if not (self.path / INDEX).exists():
                index = {"format": RECORDS_FORMAT, "fingerprint": self.fingerprint}
                (self.path / "index.partial").write_text(json.dumps(index, indent=1))
                os.replace(self.path / "index.partial", self.path / INDEX)
        target = self.path / f"{name}.{comm.rank}-of-{ranks}.npz"
        partial = target.with_suffix(".partial")
        # A fresh file, in case a signal has interrupted the writing of this very one.
        partial.unlink(missing_ok=True)
        _write_archive(partial, arrays)
        os.replace(partial, target)

    def _find_complete(self, remedy: str) -> dict[str, int]:
        """Check the index, and return how many ranks wrote each complete record."""
        path = self.path / INDEX
        try:
            index = json.loads(path.read_text())
            version, stored = index["format"], dict(index["fingerprint"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise DamagedError(f"{path} is missing or damaged ({error}). {remedy}") from None
        if version not in range(1, RECORDS_FORMAT + 1):
            raise InputError(
                f"{path} has format {version}, and this fem-pickle reads up to {RECORDS_FORMAT}. "
                f"Upgrade fem-pickle. {remedy}"
            )
        # A part that the folder does not list was added to the fingerprint by a later release.
        if changed := [part for part in stored if stored[part] != self.fingerprint.get(part)]:
            raise InputError(
                f"{self.path} was made for other inputs. "
                f"These changed: {', '.join(changed)}. {remedy}"
            )
        pieces = filter(None, (_PIECE.fullmatch(name) for name in os.listdir(self.path)))
        counts = Counter((piece[1], int(piece[3])) for piece in pieces)
        return {name: ranks for (name, ranks), count in counts.items() if count == ranks}

    def _read(self, name: str, ranks: int, mine: Ints) -> Record:
        """Gather the cells `mine` of a record from the archives of the `ranks` that wrote it."""
        record: Record = {}
        for rank in range(ranks):
            path = self.path / f"{name}.{rank}-of-{ranks}.npz"
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                    local = [key for key in archive.files if key.startswith("local")]
                    if rank == 0:
                        record |= json.loads(str(archive["_values"]))
                        shared = set(archive.files) - {*local, "_values", "_cells"}
                        record |= {key: archive[key] for key in shared}
                    cells = archive["_cells"] if local else mine
                    if np.array_equal(cells, mine):
                        record |= {key: archive[key] for key in local}
                        continue
                    _, here, there = np.intersect1d(mine, cells, True, return_indices=True)
                    for key in local if len(here) or rank == 0 else ():
                        part = archive[key]
                        if key not in record:
                            record[key] = np.empty((*part.shape[:-1], len(mine)))
                        record[key][..., here] = part[..., there]
            except (
                OSError,
                ValueError,
                KeyError,
                EOFError,
                TypeError,
                zipfile.BadZipFile,
                zlib.error,
                NotImplementedError,
            ) as error:
                raise DamagedError(f"{path} is damaged ({error})") from None
        return record


def _write_archive(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write an .npz file without the copies of `np.savez`, which would raise peak memory."""
    with zipfile.ZipFile(path, "w") as archive:
        for key, value in arrays.items():
            array = np.asarray(value, order="C")
            with archive.open(f"{key}.npy", "w", force_zip64=True) as file:
                header = np.lib.format.header_data_from_array_1_0(array)
                np.lib.format.write_array_header_1_0(file, header)
                file.write(array.reshape(-1).view(np.uint8).data)
