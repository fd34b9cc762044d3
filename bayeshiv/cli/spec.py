"""A TOML spec: read, checked key by key, and turned into a model. Nothing in it is evaluated as code."""

from __future__ import annotations

import inspect
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from bayeshiv import datasets
from bayeshiv.arguments import check_options_of
from bayeshiv.catalog import model_class
from bayeshiv.components.predictor import profiles_in
from bayeshiv.core.parameters import base_name
from bayeshiv.errors import DataError, listing, unknown
from bayeshiv.limits import within_limit
from bayeshiv.models.base import Model
from bayeshiv.results.fit import contrasted_rows

_KEYS: dict[str, type] = {
    **dict.fromkeys(("title", "description", "model", "data", "dataset", "source"), str),
    "simulated": bool,
    **dict.fromkeys(("arguments", "priors", "sample", "mle", "npmle", "calibrate", "backtest"), dict),
    **dict.fromkeys(("alternative", "table", "contrast", "curve"), list),
}
_ALTERNATIVE_KEYS = {"name": str, "arguments": dict, "priors": dict, "npmle": dict, "levels": list}
_CONTRAST_KEYS = dict.fromkeys(("a", "b", "kind"), str)
_CURVE_KEYS = {"name": str, "at": list, "covariates": dict, "subject": object}
_TABLE_KEYS = {"title": str, "caption": str, "columns": list, "rows": list}
_KINDS = {str: "text in quotes", bool: "true or false", dict: "a table, as in [{key}]", list: "a list"}
#: Keyword arguments that a file cannot give, or that the command sets itself.
_NOT_IN_SPECS = ("self", "model", "data", "executor", "checkpoint")


def _check_keys(content: object, kinds: Mapping[str, type], where: str, required: Iterable[str] = ()) -> None:
    if not isinstance(content, dict):
        raise DataError(f"Each entry {where} must be a table.")
    for key, value in content.items():
        if key not in kinds:
            raise DataError(unknown(f"key {where}:", key, kinds))
        if not isinstance(value, kinds[key]):
            raise DataError(f"`{key}` {where} must be {_KINDS[kinds[key]].format(key=key)}, not {value!r}.")
    if missing := [f"`{key}`" for key in required if key not in content]:
        raise DataError(f"Give {listing(missing)} {where}.")


def check_call(function: Callable[..., Any], given: Mapping[str, Any], where: str) -> None:
    """Refuse keys that a function does not take, and ask for those that it needs."""
    own = [item for name, item in inspect.signature(function).parameters.items() if name not in _NOT_IN_SPECS]
    named = [item for item in own if item.kind not in (item.VAR_KEYWORD, item.VAR_POSITIONAL)]
    _check_keys(
        dict(given),
        {item.name: object for item in named},
        f"in {where}",
        (item.name for item in named if item.default is item.empty),
    )


@dataclass(frozen=True)
class Spec:
    path: Path
    content: dict[str, Any]
    #: A file, a bundled data set, or None.
    data: Any

    def section(self, key: str) -> dict[str, Any]:
        return dict(self.content.get(key, {}))

    @property
    def families(self) -> list[str]:
        """The families to rank and average, if `family` is a list."""
        family = self.section("arguments").get("family")
        return list(dict.fromkeys(map(str, family))) if isinstance(family, list) else []

    def model(
        self, arguments: Mapping[str, Any] | None = None, priors: Mapping[str, Any] | None = None, data: object = None
    ) -> Model:
        """The spec's model, or the same with some arguments and priors overridden."""
        kind, own = model_class(self.content["model"]), self.section("arguments")
        own |= {"family": self.families[0]} if self.families else {}
        own |= arguments or {}
        # `knots` are for the spline among the spec's families.
        if "spline" in (*self.families, self.section("arguments").get("family")) and own["family"] != "spline":
            own.pop("knots", None)
        base = (
            own.pop("priors", {}) | self.section("priors") if isinstance(own.get("priors", {}), dict) else own["priors"]
        )
        if isinstance(base, dict):
            own["priors"] = {key: item for key, item in base.items() if base_name(key) not in (priors or {})} | dict(
                priors or {}
            )
        own = kind.spec_arguments(own, self.path.parent)
        check_call(kind, own, "[arguments]")
        model = kind(self.data if data is None else data, **own)
        about = {key: self.content[key] for key in ("source", "simulated") if key in self.content}
        model.study.about.update(about)
        if model.study.data is not None:
            model.study.data.attrs.update(about)
        return model

    def alternative(self, entry: Mapping[str, Any], main: Model) -> Model:
        data = None
        if "levels" in entry:
            levels = [main.study.level(level) for level in entry["levels"]]
            data = main.data[main.data[main.study.by].astype(str).isin(levels)] if main.study.by else None
        return self.model(entry.get("arguments"), entry.get("priors"), data)

    def contrasts(self, model: Model) -> list[tuple[str, str, str]]:
        """Each one's two rows and kind, checked before anything is fitted."""
        rows = model.study.rows()
        found = []
        for entry in self.content.get("contrast", []):
            _check_keys(entry, _CONTRAST_KEYS, "in [[contrast]]", ("a", "b"))
            found.append((entry["a"], entry["b"], entry.get("kind", "difference")))
            contrasted_rows(rows, *found[-1])
        return found

    def curves(self, model: Model) -> list[dict[str, Any]]:
        """Each one's arguments for `curve`, checked before anything is fitted."""
        study, found = model.study, []
        for entry in self.content.get("curve", []):
            _check_keys(entry, _CURVE_KEYS, "in [[curve]]", ["name"])
            name, own = study.offered("curve", entry["name"]), dict(entry)
            if "covariates" in entry:
                if not all(isinstance(row, dict) for row in entry["covariates"].values()):
                    raise DataError("In [[curve]], name each row of covariates: covariates.young = { age = 20 }.")
                own["covariates"] = pd.DataFrame(list(entry["covariates"].values()), list(entry["covariates"]))
                check_options_of(study.first.curve, {"covariates": None})
                for profile in profiles_in(study, own["covariates"]).values():
                    study.first.curve(name, covariates=profile)
            if "subject" in entry:
                study.level_of(entry["subject"])
            if "at" in entry:
                study.times(entry["at"], "subject" not in entry and study.first.curve(name).axes.calendar)
            found.append(own)
        return found

    def tables(self) -> list[tuple[str, str, pd.DataFrame]]:
        return [
            (entry["title"], entry.get("caption", ""), pd.DataFrame(entry["rows"], columns=entry["columns"]))
            for entry in self.content.get("table", [])
        ]


def _parse(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise DataError(f"There is no spec at {path}. `bayeshiv example` writes one to start from.")
    within_limit("bytes in a spec", path.stat().st_size, "Keep data in a file of their own.")
    raw = path.read_bytes()
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = " In a path, use forward slashes or single quotes." * ("\\" in text)
        raise DataError(f"{path.name} is not valid TOML: {error}.{hint}") from None


def read_spec(path: Path, data: Path | None = None) -> Spec:
    content = _parse(path)
    _check_keys(content, _KEYS, f"in {path.name}", ["model"])
    kind = model_class(content["model"])
    for call in ("sample", "mle", "npmle"):
        check_call(getattr(kind, call), content.get(call, {}), f"[{call}]")
    for entry in content.get("alternative", []):
        _check_keys(entry, _ALTERNATIVE_KEYS, "in [[alternative]]", ["name"])
        check_call(kind.npmle, entry.get("npmle", {}), "[[alternative]] npmle")
    if len({entry["name"] for entry in content.get("alternative", [])}) < len(content.get("alternative", [])):
        raise DataError("Two entries of [[alternative]] have the same name. Rename one.")
    for entry in content.get("table", []):
        _check_keys(entry, _TABLE_KEYS, "in [[table]]", ["title", "columns", "rows"])
        if not all(isinstance(row, list) and len(row) == len(entry["columns"]) for row in entry["rows"]):
            raise DataError(f"Each row of the table {entry['title']!r} must be a list as long as its `columns`.")
    if "data" in content and "dataset" in content:
        raise DataError(f"{path.name} gives both `data` and `dataset`. Keep one.")
    if data is not None:
        # What the spec says of its own data is not true of another table.
        kept = {
            key: value for key, value in content.items() if key not in ("source", "simulated", "description", "table")
        }
        own = "data" in content and (path.parent / content["data"]).resolve() == data.resolve()
        return Spec(
            path,
            content
            if own
            else kept | ({"title": f"{content['title']} (on {data.name})"} if "title" in content else {}),
            data,
        )
    if "dataset" in content:
        return Spec(path, content, datasets.load(content["dataset"]))
    return Spec(path, content, path.parent / Path(content["data"]).expanduser() if "data" in content else None)
