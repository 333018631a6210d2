"""One warm HiGHS model: maximise c.x over 0 <= x <= u and rows A x <= b."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np
from scipy import sparse


class LinearProgram:
    def __init__(self, objective: np.ndarray, upper: Any = np.inf) -> None:
        self._highs = highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("solver", "simplex")  # vertex duals, as section 4 assumes
        for side in ("primal", "dual"):
            highs.setOptionValue(f"{side}_feasibility_tolerance", 1e-9)
        size = len(objective)
        _check(highs.addVars(size, np.zeros(size), np.full(size, upper, np.float64)))
        _check(highs.changeColsCost(size, np.arange(size, dtype=np.int32), -objective))

    def add_rows(self, rows: sparse.csr_array, limits: np.ndarray) -> None:
        count, lower = len(limits), np.full(len(limits), -np.inf)
        starts, columns = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        _check(self._highs.addRows(count, lower, limits, rows.nnz, starts, columns, rows.data))

    def solve(self, seconds: float = np.inf) -> tuple[np.ndarray, np.ndarray] | None:
        """The optimal x and the rows' duals (not negative), or None if time ran out."""
        highs, done = self._highs, highspy.HighsModelStatus
        # HiGHS compares its limit with the time of all runs so far.
        highs.setOptionValue("time_limit", highs.getRunTime() + max(seconds, 0.0))
        highs.run()
        if highs.getModelStatus() not in (done.kOptimal, done.kTimeLimit):
            highs.clearSolver()  # a stale basis is the usual cause
            highs.run()
        status = highs.getModelStatus()
        if status == done.kTimeLimit:
            return None
        if status != done.kOptimal:
            raise RuntimeError(f"HiGHS ended with status {highs.modelStatusToString(status)!r}.")
        solution = highs.getSolution()
        return np.maximum(solution.col_value, 0.0), np.maximum(-np.array(solution.row_dual), 0.0)


def _check(status: highspy.HighsStatus) -> None:
    if status == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS refused the model.")
