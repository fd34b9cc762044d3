"""The models. Each has a folder with the same files; docs/architecture.md lists them."""
