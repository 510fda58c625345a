"""Evolution strategies, which the named ones and the default share."""
