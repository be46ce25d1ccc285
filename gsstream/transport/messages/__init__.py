"""The layout of messages: the native wire, and raw frames with GNU Radio's tags."""
