"""The methods, a folder for each, and beside them the parts that several use."""
