"""The default's decisions: which learners get a turn, with what budget, and whose stage is kept."""
