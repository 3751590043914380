"""The paper's experiments, each repeated over many simulated samples."""
