"""Users' arguments in, and results back as their kind."""
