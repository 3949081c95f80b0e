"""One file or folder for each learner, with its stage. None imports another, or the policy."""
