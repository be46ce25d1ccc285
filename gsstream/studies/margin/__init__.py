"""The SNR at which a user's own receiver reaches a target error rate."""
