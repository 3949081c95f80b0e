"""The JAX backend. It is imported only when a run needs it."""
