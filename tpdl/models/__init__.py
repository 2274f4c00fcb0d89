"""Models: fit, predict, save and load."""
