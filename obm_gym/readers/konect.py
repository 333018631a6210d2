"""KONECT's out.* files: "% bip unweighted", perhaps "% edges types ads", then the edges."""

from __future__ import annotations

import re

import numpy as np

from obm_gym import limits
from obm_gym.readers.edges import Edges
from obm_gym.readers.numbered import Body, check_shape, numbered_edges
from obm_gym.readers.rows import Origin

BANNER = re.compile(
    r"\s*%[^\S\n]*(bip|sym|asym)[^\S\n]+(\w*(?:weighted|positive|signed|dynamic|rating)\w*).*\n?"
)
_SIZES = re.compile(r"\s*%[^\S\n]*([0-9]{1,100})[^\S\n]+([0-9]{1,100})[^\S\n]+([0-9]{1,100})\s")


def read_konect(text: str, origin: Origin) -> Edges:
    banner = BANNER.match(text)
    kind, weighting = banner.groups() if banner else ("bip", "")
    if not banner:
        origin.notes.append("Found no KONECT header, so the graph was taken as bipartite.")
    if weighting == "dynamic":
        raise origin.error("this lists changes to a graph over time. Export one state of it.", 1)
    declared, n, m = None, limits.MAX_NODES, limits.MAX_NODES
    if sizes := _SIZES.match(text, banner.end() if banner else 0):
        declared, n, m = map(int, sizes.groups())
        n, m = (n, m) if kind == "bip" else (max(n, m),) * 2
        check_shape(n, m, declared, origin)
    body = Body(text, origin)
    _, first = next(body.lines(), (0, ""))
    if not first:
        raise origin.error("there are no edges; the file is empty or cut short.")
    width = min(max(len(first.split()), 2), 4)
    entries = body.read(width, declared)
    types, ads = (
        body.nodes(entries[:, 0], n, "left node"),
        body.nodes(entries[:, 1], m, "right node"),
    )
    if not sizes:
        n, m = int(types.max()) + 1, int(ads.max()) + 1
        n, m = (n, m) if kind == "bip" else (max(n, m),) * 2
        check_shape(n, m, len(entries), origin)
        origin.notes.append("The header gives no sizes, so the highest node numbers set them.")
    if kind != "bip":
        origin.notes.append("The graph is not bipartite, so each node is both a type and an ad.")
    weights = entries[:, 2] if width > 2 else np.ones(len(entries))
    if weighting == "positive" and (weights != 1).any():
        origin.notes.append("Read each edge's multiplicity as its weight.")
    if width == 4:
        origin.notes.append("Ignored the timestamps.")
    return numbered_edges(body, (types, ads), weights, (n, m), mirror=int(kind == "sym"))
