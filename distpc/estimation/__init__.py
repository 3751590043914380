"""Stage two: fitting the choice model over the workers' shards, and choosing among models."""
