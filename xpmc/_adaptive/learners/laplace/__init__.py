"""Heavy-tailed proposals from the modes of f and its curvature there."""
