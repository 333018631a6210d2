"""Finding an instance's impression types by label, for logs and probabilities."""

from __future__ import annotations

from collections.abc import Container
from typing import Any

from obm_gym.instances.instance import Instance
from obm_gym.readers import names
from obm_gym.readers.layout import Layout
from obm_gym.readers.rows import Origin, as_text, clean, show, show_all


class TypeIndex(dict[str, int]):
    """The index of each impression type, by its label as it is and as a file would hold it."""

    def __init__(self, instance: Instance) -> None:
        self.labels = instance.impression_labels
        super().__init__((label, k) for k, label in enumerate(self.labels))
        for k, label in enumerate(self.labels):
            self.setdefault(clean(label), k)

    def find(self, label: Any, origin: Origin, line: int | None, remedy: str = "") -> int:
        for text in (label if isinstance(label, str) else str(label), as_text(label)):
            if text in self:
                return self[text]
        if not text:
            raise origin.error("the impression type is missing. Fill it in or delete it.", line)
        raise origin.error(
            f"{show(text)} is not an impression type of the instance, whose labels are "
            f"{show_all(self.labels, 4)}. Correct it, delete it, or add it to the graph (with "
            f"weight 0 if it has no ad).{remedy and ' ' + remedy}",
            line,
        )


def names_types(cells: list[str], labels: Container[str]) -> bool:
    """Whether a row is a header with a column of impression types."""
    return not any(text in labels for text in cells) and bool(names.find(cells, names.TYPES))


def label_columns(layout: Layout, labels: Container[str], columns: list[int]) -> list[int]:
    """Those of `columns` that may hold the impression types, by name or else by content."""
    header = layout.header or []
    if found := names.find(header, names.IMPRESSION):
        return found
    # Row numbers and times may look like numbered labels.
    counters = [k for k in names.find(header, names.BOOKKEEPING) if layout.is_numeric(k)]
    columns = [k for k in columns if k not in counters and not layout.is_index(k)] or columns
    fitting = [k for k in columns if any(text in labels for text in layout.values(k))]
    named = names.find(header, names.TYPES)
    return [k for k in fitting if k in named] or named or fitting or columns
