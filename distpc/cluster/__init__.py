"""Workers and checkpoints. No other package imports Dask."""
