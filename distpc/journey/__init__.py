"""How long a path takes: walks, being left behind, and the density of the tap-out."""
