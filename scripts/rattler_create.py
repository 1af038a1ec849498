"""Do the work of `conda env create` by py-rattler, for install.py on a machine without conda.

python rattler_create.py environment.yml FOLDER
"""

import asyncio
import os
import sys
from pathlib import Path

import yaml
from rattler import MatchSpec, VirtualPackage, install, solve
from rattler.exceptions import GatewayError, InstallerError


async def create(file: Path, folder: Path) -> None:
    environment = yaml.safe_load(file.read_text())
    channels = [name for name in environment["channels"] if name != "nodefaults"]
    if mirror := os.environ.get("CONDA_CHANNEL_ALIAS"):
        channels = [f"{mirror.rstrip('/')}/{name}" for name in channels]
    specs = [MatchSpec(spec) for spec in environment["dependencies"]]
    records = await solve(channels, specs, virtual_packages=VirtualPackage.detect())
    await install(records, folder, show_progress=False)
    # By this file, conda knows an environment.
    (folder / "conda-meta/history").touch()


if __name__ == "__main__":
    try:
        asyncio.run(create(*map(Path, sys.argv[1:])))
    except (GatewayError, InstallerError) as error:
        if isinstance(error, GatewayError) or "failed to fetch" in str(error):
            sys.exit(f"The channel cannot be reached: {error}")
        raise
