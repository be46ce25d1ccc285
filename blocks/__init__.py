"""The stateful blocks that ship with gsstream."""
