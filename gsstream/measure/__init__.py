"""What can be measured on any noise, with no model of it."""
