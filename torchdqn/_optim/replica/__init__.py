"""This rank's replica of the model: its flat parameters, its buffers and its saved state."""
