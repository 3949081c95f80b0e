"""Test what a learned stage claims about f, on points that it was not fitted to."""
