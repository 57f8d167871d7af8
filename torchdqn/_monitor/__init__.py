"""TensorBoard logs of a run."""
