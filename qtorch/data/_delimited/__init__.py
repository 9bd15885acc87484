"""The table in delimited text, or in a sheet."""
