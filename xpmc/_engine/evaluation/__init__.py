"""From points to terms: call the user's functions, and check and arrange what they return."""
