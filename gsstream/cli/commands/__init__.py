"""The commands, nearly all in modules of their own."""
