"""The former home of ``copies``."""

from .copies import copied

__all__ = ["copied"]
