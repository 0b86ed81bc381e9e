"""What a fit minimises. docs/objectives.md has the mathematics."""
