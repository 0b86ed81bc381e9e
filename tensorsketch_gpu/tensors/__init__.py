"""What users hold: the sparse tensor, the models and their reports."""
