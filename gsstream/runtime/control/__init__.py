"""Both ends of a block's control socket."""
