"""Tables 1 and 2 as Torrico, Ahmed and Toriello print them. For comparison only."""

from __future__ import annotations

COLUMNS = (
    "20-cycle",
    "200-cycle",
    "small",
    "large dense",
    "large sparse",
    "3-regular",
    "4-regular",
    "5-regular",
    "6-regular",
)
# In the order of COLUMNS. None is a blank, or a row that Table 2 lacks.
RATIOS: dict[str, tuple[float | None, ...]] = {
    "(5)": (1.2681, 1.2659, 1.3151, 1.0018, 1.2167, 1.1687, 1.1202, 1.0951, 1.0696),
    "(5) + (6)": (1.2681, 1.2659, 1.0886, 1.0018, 1.1227, 1.1687, 1.1202, 1.0951, 1.0696),
    "(5) + (7)": (1.1319, 1.0980, 1.0536, 1.0006, 1.0794, 1.1131, 1.1013, 1.0886, 1.0674),
    "(5) + (8)": (1.1606, 1.1370, 1.0570, 1.0013, 1.0961, 1.1424, 1.1157, 1.0944, 1.0695),
    "(5) + (7) + (8)": (1.1319, 1.0980, 1.0536, 1.0004, 1.0717, 1.1131, 1.1013, 1.0886, 1.0674),
    "(5) + (9)": (1.1319, 1.0980, 1.0288, None, None, None, None, None, None),
    "Exp. Matching": (1.0514, 1, 1.0030, 1, 1, 1, 1, 1, 1),
    "(1)": (1, None, 1, None, None, None, None, None, None),
    "Matching": (0.8259, 0.8025, 0.8566, 0.6351, 0.7768, 0.7409, 0.7102, 0.6943, 0.6781),
    "2-Matching": (0.9859, 0.9496, 0.9616, 0.7500, 0.8793, 0.8630, 0.8343, 0.8129, 0.8030),
    "(10)": (0.9861, 0.9474, 0.9883, 0.9232, 0.9306, 0.9347, 0.9303, 0.9295, 0.9254),
    "(11)": (0.9861, 0.9474, 0.9963, 0.9232, 0.9358, 0.9347, 0.9303, 0.9295, 0.9254),
    "(12)": (0.9861, 0.9474, 0.9974, 0.9471, 0.9560, 0.9347, 0.9303, 0.9295, 0.9254),
    "(13)": (0.9980, 0.9539, 0.9732, 0.9409, 0.8635, 0.9429, 0.9396, 0.9426, 0.9454),
}
# Of the three random columns.
DEVIATIONS: dict[str, tuple[float | None, ...]] = {
    "(5)": (0.081, 0.0011, 0.010),
    "(5) + (6)": (0.042, 0.0011, 0.011),
    "(5) + (7)": (0.038, 0.0006, 0.009),
    "(5) + (8)": (0.031, 0.0009, 0.011),
    "(5) + (7) + (8)": (0.038, 0.0005, 0.009),
    "(5) + (9)": (0.023, None, None),
    "Exp. Matching": (0.005, None, None),
    "Matching": (0.053, 0.0007, 0.028),
    "2-Matching": (0.037, 0.0023, 0.030),
    "(10)": (0.020, 0.0048, 0.008),
    "(11)": (0.005, 0.0048, 0.008),
    "(12)": (0.005, 0.0091, 0.006),
    "(13)": (0.032, 0.0036, 0.070),
}


def published(row: str, column: str) -> tuple[float | None, float | None]:
    """The paper's ratio and standard deviation for a cell, where it gives them."""
    index = COLUMNS.index(column)
    ratio = RATIOS[row][index] if row in RATIOS else None
    return ratio, DEVIATIONS[row][index - 2] if row in DEVIATIONS and 2 <= index < 5 else None
