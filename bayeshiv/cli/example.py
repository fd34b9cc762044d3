"""`bayeshiv example`."""

from __future__ import annotations

import argparse
import json
import re
import tomllib
from pathlib import Path

from bayeshiv import datasets
from bayeshiv.errors import DataError, listing, one_of
from bayeshiv.files.atomic import write_atomically


def _specs() -> dict[str, Path]:
    """The worked analyses: inside an installed wheel, or beside the package in a checkout."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def main(options: argparse.Namespace) -> int:
    specs = _specs()
    if options.name is None:
        for name, path in specs.items():
            content = tomllib.loads(path.read_text(encoding="utf-8"))
            print(f"{name:<21}{content['model']:<20}{content['title']}")
        return 0
    name = one_of("example", options.name, list(specs))
    text, files = specs[name].read_text(encoding="utf-8"), {}
    if dataset := tomllib.loads(text).get("dataset"):
        table = datasets.load(dataset)
        files[f"{name}.csv"] = table.to_csv(index=False, lineterminator="\n")
        lines = [f'data = "{name}.csv"', "# Change or delete the title, description and these lines for your own data."]
        lines += [
            f"source = {json.dumps(table.attrs['source'], ensure_ascii=False)}",
            *["simulated = true"] * table.attrs["simulated"],
        ]
        text = re.sub(r"^dataset *=.*$", lambda _: "\n".join(lines), text, count=1, flags=re.MULTILINE)
    files[f"{name}.toml"] = text
    targets = {options.out / file: content for file, content in files.items()}
    if edited := [
        path for path, content in targets.items() if path.is_file() and path.read_bytes() != content.encode()
    ]:
        raise DataError(f"{listing(edited)} would be overwritten. Move them, or give another `--out`.")
    for path, content in targets.items():
        print(f"Wrote {write_atomically(path, content)}")
    print(f"Next: bayeshiv run {options.out / f'{name}.toml'}")
    return 0
