"""Small commands that touch no samples."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from gsstream.cli.options import Force
from gsstream.errors import InputError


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
    from gsstream.noise.model_files import load_model_file
    from gsstream.noise.preset_groups import preset_groups

    for place, (heading, names) in enumerate(preset_groups().items()):
        # Scripts take the first word of each line for a name, so a pipe gets no headings.
        if sys.stdout.isatty():
            print("\n" * bool(place) + f"{heading}:")
        for name in names:
            stored = load_model_file(name)
            rate = [f"rate={stored.rate:g}"] if stored.rate else []
            print(f"{name:<22}", stored.model.summary(), *rate)


def devices() -> None:
    """List the radios and sound devices, with the addresses that open them."""
    from gsstream.transport.devices import audio, soapy

    for what, module in (("radios", soapy), ("sound devices", audio)):
        try:
            lines = [f"{address:<12} {label}" for address, label in module.listing()]
        except InputError as error:
            lines = [f"no {what}: {error}"]
        print(*lines or [f"no {what} were found"], sep="\n")
