"""Readers for users' own graphs, probabilities and logs. docs/files.md describes the formats.

A source takes these steps, which `loading` and `files` direct:

1. `formats` parses it. Text, workbooks and frames become a `Sheet` of text cells.
   Matrices and graphs become `Edges` at once.
2. `guessing` finds what a sheet does not say: its header, which `Column` is which, and how its
   numbers are written. It is then read as an edge list or a table.
3. `edges` checks the weights, merges repeats and builds the `Instance`.
4. `logs`, `probabilities` and `labels` (capacities and budgets too) add what second files give.
   Whatever form they come in, `values` checks the values by label.

Each source has an `Origin`, which holds its options and collects the notes on what was assumed.
A doubt is a note that is also issued as a `ReadingWarning`.
"""

from obm_gym.readers.formats.objects import from_networkx, from_pandas
from obm_gym.readers.logs import read_arrivals
from obm_gym.readers.rows import ReadingWarning

__all__ = ["ReadingWarning", "from_networkx", "from_pandas", "read_arrivals"]
