"""The reader behind every command: CSV, TSV, xlsx and LIBSVM files, as columns with no meaning yet."""
