"""Reading users' tables and writing results safely."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from .table import Table, Window, column_names

if TYPE_CHECKING:
    from narwhals.typing import IntoFrame

#: What a model takes as its data: a table of pandas, polars or the like, or the path of a file.
type TableSource = IntoFrame | str | os.PathLike[str]

__all__ = ["Table", "TableSource", "Window", "column_names"]
