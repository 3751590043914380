"""Cities and riders with known behaviour. Nothing here computes a density or a likelihood."""
