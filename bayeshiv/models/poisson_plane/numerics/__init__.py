"""The plane's nonparametric maximum."""
