"""The command that lists the shipped models."""


def presets() -> None:
    """List the models that --model takes by name."""
    from gsstream.noise.model_files import load_model_file, preset_names

    for name in preset_names():
        stored = load_model_file(name)
        print(
            f"{name:<22}", stored.model.summary(), *[f"rate={stored.rate:g}"] if stored.rate else []
        )
