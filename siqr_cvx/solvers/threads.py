"""Run a compiled kernel over blocks of anchors.

The blocks depend on the data alone, so results are the same for any number of threads.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numba
import numpy as np

from siqr_cvx.support.types import Array

Result = TypeVar("Result")

PAIRS_PER_BLOCK = 500_000  # below this, starting a thread costs more than it saves
MAX_BLOCKS = 8


def split_work(costs: Array) -> list[slice]:
    """Cut consecutive items into blocks of about equal cost."""
    done = np.cumsum(costs)
    count = min(MAX_BLOCKS, 2 ** int(np.log2(max(1.0, done[-1] / PAIRS_PER_BLOCK))))
    cuts = np.searchsorted(done, done[-1] * np.arange(1, count) / count).tolist()
    return [slice(*ends) for ends in pairwise(sorted({0, *cuts, len(costs)}))]


def run_blocks(kernel: Callable[[slice], Result], blocks: list[slice]) -> list[Result]:
    """Return the kernel's result for each block, in order."""
    # joblib sets NUMBA_NUM_THREADS in its worker processes; other workers are threads already.
    alone = threading.current_thread() is threading.main_thread()
    n_threads = min(len(blocks), numba.config.NUMBA_NUM_THREADS) if alone else 1
    if n_threads == 1:
        return [kernel(block) for block in blocks]
    with ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(kernel, blocks))
