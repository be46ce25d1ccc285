"""The estimators of the GS model, and what they share."""
