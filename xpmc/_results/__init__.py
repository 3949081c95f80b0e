"""`Estimate`: how it is made from a run, its arithmetic and its printing."""
