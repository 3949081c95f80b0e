"""The boxes and regions of integrals, and what the pipeline asks of any domain."""
