"""The change alarm: it finds lasting changes of level, tail or spectrum in a stream."""
