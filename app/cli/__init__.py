"""Commands, progress and the printed summary."""
