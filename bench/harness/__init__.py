"""What the scripts share besides problems: the peers, timing and tables."""
