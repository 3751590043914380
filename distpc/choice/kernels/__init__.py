"""The tuned likelihood. `choice/reference.py` is its definition, and tests hold it to that."""
