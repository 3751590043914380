"""The HTML pages. They are drawn from the stored files alone, and need no network."""
