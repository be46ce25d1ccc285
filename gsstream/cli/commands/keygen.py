"""The command that makes CURVE keys."""

from pathlib import Path
from typing import Annotated

import typer

from gsstream.cli.options import Force


def keygen(
    name: Annotated[Path, typer.Argument(help="Writes NAME.key and NAME.key_secret.")],
    force: Force = False,
) -> None:
    """Make a key pair for encrypted, authenticated sockets."""
    from gsstream.transport.sockets.security import write_key_pair

    public, secret = write_key_pair(name, force=force)
    print(f"{public}: the public key; give it to peers, for their --allow or --server-key")
    print(f"{secret}: the secret key; keep it here, for --key")
