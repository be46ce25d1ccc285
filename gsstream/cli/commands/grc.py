"""The command that installs the blocks for GNU Radio Companion."""

from pathlib import Path
from typing import Annotated

from gsstream.cli.options import flag, option


def grc(
    folder: Annotated[
        Path | None, option("Another folder that Companion searches for blocks.", metavar="DIR")
    ] = None,
    remove: Annotated[bool, flag("--remove", "Take the blocks out again.")] = False,
) -> None:
    """Install the GS Noise Source, Injector and Suppressor in GNU Radio Companion's library."""
    from gsstream.cli.companion.install import install_blocks, library_folder, remove_blocks

    folder = folder or library_folder()
    if remove:
        remove_blocks(folder)
        print(f"The blocks are no longer in {folder}.")
    else:
        install_blocks(folder)
        print(f"GS Noise Source, Injector and Suppressor are in {folder}.")
        print("In Companion, press Reload Blocks and look under gsstream.")
