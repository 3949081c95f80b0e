"""What the learners work with: the protocols, the stages, and rounds of points within a budget."""
