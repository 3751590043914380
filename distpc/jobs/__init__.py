"""Each command from top to bottom: what is read, which step runs where, and what is kept."""
