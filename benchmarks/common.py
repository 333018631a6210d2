"""What the benchmarks share."""

import argparse
import os
import platform
import time
from pathlib import Path


def parser(doc):
    """Arguments with --graphs, the folder of public graphs that some rows need."""
    arguments = argparse.ArgumentParser(description=doc)
    arguments.add_argument("--graphs", type=Path, default=os.environ.get("OBM_GYM_GRAPHS"))
    return arguments


def machine():
    return f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"


def timed(work):
    """The result of `work()`, and its seconds."""
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*columns):
    print()
    row(*columns)
    row(*["---"] * len(columns))
