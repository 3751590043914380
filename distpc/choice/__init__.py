"""The latent-class logit with a panel effect: its likelihood, fit and inference."""
