"""From terms to figures: summaries that can be merged, error bars and intervals."""
