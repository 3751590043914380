"""Files of any format to rows of text, numbers and times."""
