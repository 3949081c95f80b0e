"""The named probability distributions."""
