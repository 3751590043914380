"""Train records (AVL) and timetables to a schedule, with their faults mended."""
