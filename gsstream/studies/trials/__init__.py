"""What one trial of each type of study does."""
