"""A search for the mass of f, and a mixture proposal that covers it. Start at learner.py."""
