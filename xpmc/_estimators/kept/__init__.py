"""What `keep=True` gives: the points of a run, and estimates from them."""
