"""What software radios and their recorders write."""
