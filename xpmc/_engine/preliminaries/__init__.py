"""All the evaluations that come before the first block, and that the estimate will not use."""
