"""The former name of ``saved_state``."""

from .saved_state import Saved

__all__ = ["Saved"]
