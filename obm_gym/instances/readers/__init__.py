"""Readers for users' graphs."""

from __future__ import annotations

import csv
from pathlib import Path

from scipy import sparse

from obm_gym.instances.instance import Instance


def read_file(path: Path, pattern: bool) -> Instance:
    """Read a Matrix Market file, or a CSV with the columns impression, ad and weight."""
    if path.suffix == ".mtx":
        from scipy.io import mmread

        matrix = sparse.csr_array(mmread(path))
        return Instance(matrix != 0 if pattern else matrix, name=path.name)
    with path.open(newline="", encoding="utf-8-sig") as file:
        records = list(csv.DictReader(file))
    types: dict[str, int] = {}
    ads: dict[str, int] = {}
    rows = [types.setdefault(record["impression"], len(types)) for record in records]
    columns = [ads.setdefault(record["ad"], len(ads)) for record in records]
    matrix = sparse.coo_array(([float(record["weight"]) for record in records], (rows, columns)))
    return Instance(matrix, impression_labels=types, ad_labels=ads, name=path.name)
