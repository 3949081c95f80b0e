"""A low-rank interpolant as a control variate. Start at learner.py."""
