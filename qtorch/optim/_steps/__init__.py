"""Rules that choose a step and decide whether to accept it."""
