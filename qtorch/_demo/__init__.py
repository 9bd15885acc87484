"""Colour from grey: what ``qtorch demo`` trains and draws."""
