"""Timing in interleaved turns, peak memory and counted FLOPs."""

import multiprocessing
import os
import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import flop_registry

from locodet.common.json_files import write_json
from locodet.common.processes.environment import hardware, versions
from locodet.common.processes.memory import HUGE_PAGES

RECORDS = Path(__file__).with_name("records")

# glibc then returns every freed tensor to the system, so resident memory is what is in use.
NO_HOARDING = {"MALLOC_MMAP_THRESHOLD_": "262144", HUGE_PAGES: "1"}
_held: list[Any] = []  # in a contender's process: the object under test


class Contender:
    """An object in a process of its own, so that it shares no heap or setting with its rival."""

    def __init__(
        self, build: Callable[[], Any], variables: Mapping[str, str] | None = None
    ) -> None:
        before = dict(os.environ)
        os.environ.update(variables or {})
        self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        self._pool.submit(_build, build).result()
        os.environ.clear()
        os.environ.update(before)

    def call(self, method: str, *args: Any) -> Any:
        return self._pool.submit(_call, method, *args).result()[0]

    def seconds(self, method: str) -> float:
        return self._pool.submit(_call, method).result()[1]

    def close(self) -> None:
        self._pool.shutdown()

    def peak_gb(self) -> float:
        return self._pool.submit(peak_gb).result()


def _build(build: Callable[[], Any]) -> None:
    _held.append(build())


def _call(method: str, *args: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = getattr(_held[0], method)(*args)
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return result, time.perf_counter() - start


def in_turn(names: Iterable[str], round_index: int) -> list[str]:
    """The order of one round. Every other round is reversed, so that a drift favours nobody."""
    order = list(names)
    if round_index % 2:
        order.reverse()
    return order


def take_turns(
    contenders: dict[str, Contender], method: str, rounds: int
) -> dict[str, list[float]]:
    """Time ``method`` of each contender once a round, and return the seconds by name."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for index in range(rounds):
        for name in in_turn(contenders, index):
            times[name].append(contenders[name].seconds(method))
    return times


def spread(values: list[float], decimals: int = 2) -> str:
    """The median, and the range if there is one."""
    figures = (statistics.median(values), min(values), max(values))
    middle, low, high = (f"{value:.{decimals}f}" for value in figures)
    return f"{middle} ({low} to {high})" if len(values) > 1 else middle


def ratios(first: list[float], second: list[float]) -> str:
    return spread([a / b for a, b in zip(first, second, strict=True)])


def peak_gb(field: str = "VmHWM") -> float:
    """On a GPU, of its tensors. Else of this process's resident memory."""
    if torch.cuda.is_available():
        return torch.cuda.max_memory_allocated() / 1e9
    line = next(
        x for x in Path("/proc/self/status").read_text().splitlines() if x.startswith(field)
    )
    return int(line.split()[1]) * 1024 / 1e9


class Flops(TorchDispatchMode):
    """By PyTorch's formulas, which cover convolutions and matrix products.

    Its own FlopCounterMode fails under ``autograd.grad``.
    """

    total = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        out = func(*args, **(kwargs or {}))
        if formula := flop_registry.get(func.overloadpacket):
            self.total += formula(*args, **(kwargs or {}), out_val=out)
        return out


def print_table(headings: list[str], rows: list[list[str]]) -> None:
    print(as_markdown(headings, rows), flush=True)


def as_markdown(headings: list[str], rows: list[list[str]]) -> str:
    lines = (headings, ["---"] * len(headings), *rows)
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def save_record(name: str, headings: list[str], rows: list[list[str]], measured: Any) -> None:
    """Print a table, and keep it with its raw figures. The manual shows the rows."""
    print_table(headings, rows)
    record = {"headings": headings, "rows": rows, "measured": measured}
    record.update(hardware=hardware(), versions=versions())
    write_json(RECORDS / f"{name}.json", record, indent=1)
