"""Codecs and low-rank factors. Each knows its own size and error."""
