"""Stage one: learning the journey model from the taps, before any choice model is fitted."""
