"""The runs that write docs/validation.md."""
