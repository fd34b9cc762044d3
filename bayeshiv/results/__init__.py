"""Fits, and what is read from them, saved and loaded."""
