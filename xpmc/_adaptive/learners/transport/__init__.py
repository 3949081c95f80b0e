"""A triangular map for funnels and curved ridges, trained by sequential Monte Carlo."""
