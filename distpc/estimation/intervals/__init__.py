"""The 95% intervals, and each source of error behind them."""
