"""Binary formats, each read as a DataFrame or an array."""
