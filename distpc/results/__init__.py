"""Results for people and programs: the summary, tables and text."""
