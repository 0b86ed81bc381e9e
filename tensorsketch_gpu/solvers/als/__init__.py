"""The one alternating least squares loop: its stages, stopping, record and progress."""
