"""The checks come before any table or mesh file is read."""

from pathlib import Path

from fem_pickle.base.errors import InputError, suggest_name


def read_first_bytes(path: Path, what: str) -> bytes:
    """Return the first 4096 bytes of a file, from which its format is recognised.

    Raises InputError if the file is missing, empty, unreadable or not a regular file. `what` is
    "table" or "mesh", for the message.
    """
    try:
        if path.is_dir():
            raise InputError(f"{path} is a directory. Give the path of the {what} file in it.")
        if not path.exists():
            similar = [p.name for p in sorted(path.parent.glob("*")) if p.suffix == path.suffix]
            offer = f" {suggest_name(path.name, similar)}" if 0 < len(similar) <= 12 else ""
            raise InputError(f"{path}: this {what} file does not exist. Check the path.{offer}")
        if not path.is_file():
            raise InputError(f"{path} is a pipe or a device. Save the {what} to a file.")
        with path.open("rb") as file:
            start = file.read(4096)
    except OSError as error:
        raise InputError(
            f"{path} cannot be opened: {error.strerror}. Check the path and its permissions."
        ) from error
    if len(start) < 4096 and not start.strip(b" \t\r\n\0\xef\xbb\xbf\xfe\xff"):
        raise InputError(f"{path} is empty. Save the {what} again.")
    return start
