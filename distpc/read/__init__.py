"""Files in, typed arrays out. Every fault of a file is caught here."""
