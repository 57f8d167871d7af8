"""The former home of ``copies`` and ``descriptions``."""

from .copies import copied
from .descriptions import as_json, settings_of

__all__ = ["as_json", "copied", "settings_of"]
