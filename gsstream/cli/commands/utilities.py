"""Small commands that touch no samples."""

from pathlib import Path
from typing import Annotated

import typer

from gsstream.cli.options import Force


def keygen(
    name: Annotated[Path, typer.Argument(help="Writes NAME.key and NAME.key_secret.")],
    force: Force = False,
) -> None:
    """Make a key pair for encrypted, authenticated sockets."""
    from gsstream.transport.zeromq.security import write_key_pair

    public, secret = write_key_pair(name, force=force)
    print(f"{public}: the public key; give it to peers, for their --allow or --server-key")
    print(f"{secret}: the secret key; keep it here, for --key")


def presets() -> None:
    """List the models that --model takes by name."""
    from gsstream.noise.model_files import load_model_file, preset_names

    for name in preset_names():
        stored = load_model_file(name)
        print(
            f"{name:<22}", stored.model.summary(), *[f"rate={stored.rate:g}"] if stored.rate else []
        )
