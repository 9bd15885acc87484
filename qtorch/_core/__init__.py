"""What every package shares: the multiplication table, checks, and torch's active modes."""
