"""Whether an error bar can be trusted, and the warnings that say why not."""
