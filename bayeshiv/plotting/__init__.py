"""The one plot style, and the pictures that all models share."""
