"""Pipelines, noise models and studies that ship with gsstream."""
