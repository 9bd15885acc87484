"""The user's closure, made repeatable and presented as an objective to minimise."""
