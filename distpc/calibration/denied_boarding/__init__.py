"""Learning who is left behind by full trains (docs/method.md, Left behind)."""
