"""Results for people and programs: the summary, tables, text and the report."""
