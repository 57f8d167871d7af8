"""The experiments behind ``torchdqn reproduce``."""
