"""The steps of the job. Each joins the pure packages to the workers and the checkpoints."""
