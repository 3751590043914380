"""The studies behind docs/validation.md. `make validate` runs them and rewrites its tables."""
