"""What the readers and writers of all recording formats share."""
