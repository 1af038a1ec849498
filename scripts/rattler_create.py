"""Do the work of `conda create` by py-rattler, for install.py on a machine without conda.

python rattler_create.py FOLDER SPECS...
"""

import asyncio
import sys
from pathlib import Path

from rattler import MatchSpec, VirtualPackage, install, solve
from rattler.exceptions import GatewayError, InstallerError


async def create(folder: Path, specs: list[str]) -> None:
    wanted = [MatchSpec(spec) for spec in specs]
    records = await solve(["conda-forge"], wanted, virtual_packages=VirtualPackage.detect())
    await install(records, folder, show_progress=False)
    # By this file, conda knows an environment.
    (folder / "conda-meta/history").touch()


if __name__ == "__main__":
    try:
        asyncio.run(create(Path(sys.argv[1]), sys.argv[2:]))
    except (GatewayError, InstallerError) as error:
        if isinstance(error, GatewayError) or "failed to fetch" in str(error):
            sys.exit(f"The channel cannot be reached: {error}")
        raise
