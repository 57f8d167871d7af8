"""The default method for full gradients."""
