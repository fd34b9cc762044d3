"""`bayeshiv check`."""

from __future__ import annotations

import argparse

from .spec import read_spec


def main(options: argparse.Namespace) -> int:
    spec = read_spec(options.spec, options.data)
    model = spec.model()
    for family in spec.families[1:]:
        spec.model({"family": family})
    for entry in spec.content.get("alternative", []):
        spec.alternative(entry, model)
    spec.contrasts(model)
    print(model)
    if len(table := model.presentation.data_summary(model.study)):
        print(f"\n{table.to_string()}")
    return 0
