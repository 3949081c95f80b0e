"""Share a run among workers, and show its progress. Nothing here changes a result."""
