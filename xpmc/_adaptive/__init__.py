"""What is learned from a pilot before the run, and how the default decides what to learn."""
