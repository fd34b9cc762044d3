"""One column, read as a model would read it."""

import pandas as pd

from bayeshiv.files import Table


def read(data, how="window", **options):
    """The cleaned cells of column "a", and all the notes on it as one text. `data` may be just the cells."""
    table = Table(pd.DataFrame({"a": data}) if isinstance(data, list) else data, ["a"], **options)
    table.window("event", "a") if how == "window" else getattr(table, how)("a")
    table.finish()
    return table.kept()["a"].tolist(), "\n".join(map(str, table.notes))


def from_text(folder, text, name="t.csv"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name
