"""Store a run in a file, and resume it."""
