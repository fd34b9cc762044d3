"""Reading users' tables and writing results safely."""

from .table import Table, Window, column_names

__all__ = ["Table", "Window", "column_names"]
