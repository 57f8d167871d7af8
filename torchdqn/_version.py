"""The release's number. The ranks of a run compare it, and the package's metadata is read from here."""

__version__ = "0.3.0"
