"""Tests between runs, trends, and the cards that change class."""
