"""Tucker decomposition from a sketch that sees each entry once."""
