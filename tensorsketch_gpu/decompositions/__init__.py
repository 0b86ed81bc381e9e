"""The drivers. They know the mathematics, and nothing of the backend that runs it."""
