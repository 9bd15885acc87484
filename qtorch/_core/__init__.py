"""The multiplication table, argument checks and the dispatch that all Functions share."""
