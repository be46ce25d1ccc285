"""WAV and RF64. Complex samples are two channels, I and Q."""
