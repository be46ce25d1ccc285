"""The command that lists the shipped models."""


def presets() -> None:
    """List the models that --model takes by name."""
    from gsstream.noise.model_files import load_model_file, preset_names

    for name in preset_names():
        stored = load_model_file(name)
        parts = [
            f"order={len(value)}" if isinstance(value, list) else f"{key}={value:.3g}"
            for key, value in stored.model.to_dict().items()
        ]
        print(f"{name:<22}", *parts, *[f"rate={stored.rate:g}"] if stored.rate else [])
