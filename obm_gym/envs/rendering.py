"""One moment of an episode, as text or as a picture."""

from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from obm_gym.core import Family, Instance, State
from obm_gym.errors import counted, printable

WIDTH, HEIGHT = 1120, 400  # multiples of 16, as video codecs like
MARGIN, TYPES_Y, ADS_Y, GAUGE_Y = 70, 100, 284, 362
ZOOM = 2  # drawn large and shrunk, because Pillow does not smooth lines
MOST_LINES, MOST_NAMES = 1500, 12
INK, GREY, PALE, FAINT = "#222222", "#8a8a8a", "#c0c0c0", "#e3e3e3"
BLUE, ORANGE, GREEN = "#0072b2", "#e07b00", "#009e73"


@dataclass(frozen=True)
class Scene:
    """One episode's state. `matches` and `options` hold edges: those taken, and the legal ones."""

    instance: Instance
    impression: int
    step: int | None  # from 0, or None once the episode is over
    matches: np.ndarray
    options: np.ndarray
    free: np.ndarray
    remaining: np.ndarray | None  # each ad's share, if it has a capacity or a budget

    @property
    def arriving(self) -> list[int]:
        """The type in hand, unless nothing arrived or the episode is over."""
        arrived = self.step is not None and self.impression < len(self.types)
        return [self.impression] if arrived else []

    @property
    def types(self) -> tuple[str, ...]:
        return self.instance.impression_labels

    def headline(self) -> str:
        instance, count = self.instance, len(self.matches)
        score = f"{count} of {instance.n_ads} ads matched"
        if self.remaining is not None:
            score = counted(count, "match", "matches")
        score += f", reward {instance.edge_weights[self.matches].sum():.6g}"
        if self.step is None:
            return f"Episode over: {score}"
        what = f"type {printable(self.types[self.impression], 24)}" if self.arriving else "nothing"
        return f"Step {self.step + 1} of {instance.horizon}: {what} arrives; {score}"


def render(
    family: Family, state: State, masks: np.ndarray, matches: list[list[int]], mode: str
) -> tuple[Any, ...]:
    """For each row, text in the mode "ansi", and an (H, W, 3) uint8 array in "rgb_array"."""
    frames = []
    for c, step in enumerate(state.steps.tolist()):
        instance, remaining = family[state.members[c]], None
        i, m = min(state.impressions[c], instance.n_impressions), instance.n_ads  # with no padding
        edges = np.arange(*instance.arrival_indptr[i : i + 2])
        options = edges[masks[c, instance.edge_ads[edges]] != 0]
        if state.stock is not None and instance.supply:
            remaining = state.stock[c, :m] / np.maximum(instance.supply.stock, 1)
        taken, free = np.array(matches[c], np.int64), state.available[c, :m] != 0
        in_hand = step if step < state.lengths[c] else None
        scene = Scene(instance, int(i), in_hand, taken, options, free, remaining)
        frames.append(_text(scene) if mode == "ansi" else _picture(scene))
    return tuple(frames)


def _text(scene: Scene) -> str:
    instance, options = scene.instance, scene.options
    marks = np.where(scene.free, ".", "x")
    marks[instance.edge_ads[options]] = "o"
    spent = "matched" if scene.remaining is None else "used up"
    lines = [scene.headline(), f"Ads (o legal, . free, x {spent}):"]
    lines += ["".join(marks[start : start + 100]) for start in range(0, len(marks), 100)]
    if scene.remaining is not None and len(marks) <= 100:
        lines.append("Left: " + " ".join(f"{share:.0%}" for share in scene.remaining))
    if scene.step is not None:
        ads, weights = instance.edge_ads[options], instance.edge_weights[options]
        names = [
            f"{printable(instance.ad_labels[ad], 24)} ({weight:g})"
            for ad, weight in zip(ads[:MOST_NAMES], weights, strict=False)
        ]
        if len(options) > MOST_NAMES:
            names.append(f"{len(options) - MOST_NAMES} more")
        lines.append(f"Legal: {', '.join([*names, 'discard'])}")
    return "\n".join(lines) + "\n"


@cache
def _font(size: int) -> Any:
    # matplotlib's font covers far more scripts than Pillow's, and needs no import to find.
    spec = find_spec("matplotlib")
    path = Path(spec.origin or "").parent / "mpl-data/fonts/ttf/DejaVuSans.ttf" if spec else None
    if path and path.is_file():
        return ImageFont.truetype(str(path), size * ZOOM)
    return ImageFont.load_default(size * ZOOM)


class _Canvas:
    def __init__(self) -> None:
        self.image = Image.new("RGB", (WIDTH * ZOOM, HEIGHT * ZOOM), "white")
        self.pen = ImageDraw.Draw(self.image)

    def line(self, start: tuple, end: tuple, colour: str, width: float) -> None:
        self.pen.line([v * ZOOM for v in (*start, *end)], colour, max(1, round(width * ZOOM)))

    def dot(self, x: float, y: float, radius: float, fill: str, outline: str) -> None:
        box = [v * ZOOM for v in (x - radius, y - radius, x + radius, y + radius)]
        self.pen.ellipse(box, fill, outline, ZOOM if radius > 2 else 0)

    def text(self, x: float, y: float, text: str, size: int, colour: str, anchor: str) -> None:
        self.pen.text((x * ZOOM, y * ZOOM), text, colour, _font(size), anchor)


def _picture(scene: Scene) -> np.ndarray:
    instance, canvas, options = scene.instance, _Canvas(), scene.options
    type_x, ad_x = _spread(instance.n_impressions), _spread(instance.n_ads)
    thick = 2.5 if max(len(type_x), len(ad_x)) <= 30 else 1.0

    # Only edges to free ads still matter, and past a number they are a grey wash.
    alive = np.flatnonzero(scene.free[instance.edge_ads])
    layers = [(np.unique(scene.matches), BLUE, thick), (options, ORANGE, 2.5)]
    if instance.n_edges <= MOST_LINES:
        layers.insert(0, (alive, PALE if thick > 1 else FAINT, 1.0))
    for edges, colour, width in layers:
        for i, j in zip(instance.edge_impressions[edges], instance.edge_ads[edges], strict=True):
            canvas.line((type_x[i], TYPES_Y), (ad_x[j], ADS_Y), colour, width)

    _nodes(canvas, type_x, TYPES_Y, scene.types, [], scene.arriving, -1)
    taken, legal = np.flatnonzero(~scene.free), instance.edge_ads[options]
    _nodes(canvas, ad_x, ADS_Y, instance.ad_labels, taken, legal, 1)
    if scene.remaining is not None:
        width = min(26.0, 0.8 * (WIDTH - MARGIN - 20) / len(ad_x))
        for x, share in list(zip(ad_x, scene.remaining, strict=True))[:: 1 + len(ad_x) // WIDTH]:
            canvas.line((x, GAUGE_Y), (x, GAUGE_Y - 24), FAINT, width)
            if share:
                canvas.line((x, GAUGE_Y), (x, GAUGE_Y - 24 * share), GREEN, width)
        canvas.text(16, GAUGE_Y - 12, "left", 14, GREY, "lm")
    if instance.weighted and len(options) <= MOST_NAMES and thick > 1:
        for edge, j in zip(options, legal, strict=True):
            canvas.text(ad_x[j], ADS_Y + 42, f"{instance.edge_weights[edge]:.3g}", 12, ORANGE, "mm")

    canvas.text(16, 28, scene.headline(), 19, INK, "lm")
    canvas.text(16, TYPES_Y, "types", 14, GREY, "lm")
    canvas.text(16, ADS_Y, "ads", 14, GREY, "lm")
    spent = "matched" if scene.remaining is None else "used up"
    key = [("white", "free"), (BLUE, spent), (ORANGE, "arrival and its options")]
    for x, (fill, meaning) in zip((MARGIN + 10, MARGIN + 90, MARGIN + 200), key, strict=True):
        canvas.dot(x, HEIGHT - 20, 6, fill, GREY if fill == "white" else fill)
        canvas.text(x + 12, HEIGHT - 20, meaning, 13, INK, "lm")
    lines = "Blue edges were matched. Grey ones lead to free ads."
    canvas.text(WIDTH - 20, HEIGHT - 20, lines, 13, GREY, "rm")
    return np.array(canvas.image.reduce(ZOOM))


def _spread(count: int) -> np.ndarray:
    return MARGIN + (np.arange(count) + 0.5) * (WIDTH - MARGIN - 20) / count


def _nodes(
    canvas: _Canvas, xs: np.ndarray, y: int, labels: tuple, taken: Any, lit: Any, side: int
) -> None:
    """A row of nodes, with as many of their labels as fit on `side` (-1 above, 1 below)."""
    gap = (WIDTH - MARGIN - 20) / len(xs)
    radius = min(13.0, max(1.0, 0.42 * gap))
    for x in xs[:: max(1, len(xs) // WIDTH)]:
        canvas.dot(x, y, radius, "white" if radius > 2 else FAINT, GREY)
    for x in xs[taken]:
        canvas.dot(x, y, radius, BLUE, BLUE)
    for x in xs[lit]:
        canvas.dot(x, y, max(radius, 4.5), ORANGE, ORANGE)
    room = 8 * min(12, max(map(len, labels))) + 12
    stride = next(s * 10**k for k in range(9) for s in (1, 2, 5) if s * 10**k * gap >= room)
    for x, label in zip(xs[::stride], labels[::stride], strict=True):
        canvas.text(x, y + side * (radius + 12), printable(label, 12), 13, INK, "mm")
