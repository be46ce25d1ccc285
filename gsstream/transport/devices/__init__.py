"""Radios through SoapySDR, and sound cards through PortAudio."""
