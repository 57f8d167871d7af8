"""Ordered messages to one neighbour, and which rank this process is."""
