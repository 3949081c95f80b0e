"""`method="surrogate"`: a study of a slow model, which makes its own batches of runs in place of blocks."""
