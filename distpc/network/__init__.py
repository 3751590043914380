"""The timetable, the paths through it, and their attributes."""
