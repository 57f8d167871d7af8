"""The reader behind every command: a file in any of its formats, as columns with no meaning yet."""
