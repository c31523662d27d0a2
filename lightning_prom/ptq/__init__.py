"""Trained weights → good ternary weights."""
