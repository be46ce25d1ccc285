"""Measurements of a passing stream, in constant memory and with no model of the noise.

Every part takes blocks in which NaN marks a missing sample. What it has counted fades when it is
told to `forget`, and is held in fields that `dataclasses.asdict` can store.
"""
