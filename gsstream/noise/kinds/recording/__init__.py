"""A recording played as noise: the model, the file behind it, and its background."""
