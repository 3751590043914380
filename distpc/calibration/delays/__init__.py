"""Learning how late each train was, and which runs the records lack."""
