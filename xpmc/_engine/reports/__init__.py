"""Histograms and quantiles. The rest of the engine knows them through protocol.py alone."""
