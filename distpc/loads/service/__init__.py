"""What an agency asks each month, as sums over the table of rides."""
