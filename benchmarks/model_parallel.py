"""LoCo on two processes at 224 pixels: stages on different ranks, beside data parallelism.

The pairs of processes for all rows are started first, and then take turns.
"""

import argparse
import os
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import distributed

from benchmarks.measure import NO_HOARDING, Contender, in_turn, peak_gb, ratios, save_record, spread
from locodet.common.processes.devices import local_device
from pretrain import Recipe
from pretrain.state import TrainingState
from pretrain.trainer import _PIPELINE_STEPS


class Rank:
    def join(self, recipe: Recipe, rank: int, port: int) -> None:
        os.environ["LOCAL_RANK"] = str(rank)
        self._device, self._rank = local_device(), rank
        backend = "nccl" if self._device.type == "cuda" else "gloo"
        distributed.init_process_group(backend, f"tcp://127.0.0.1:{port}", world_size=2, rank=rank)
        self._before = peak_gb("VmRSS")
        self._state = TrainingState(recipe, {"images": 10**6}, self._device)

    def turn(self, steps: int) -> tuple[float, float, float]:
        """Seconds; the share of them in which this process's thread did not run; and peak GB."""
        state, start, busy = self._state, time.perf_counter(), time.thread_time()
        views = state.recipe.batch_size * (2 if state.pipeline else 1)
        for _ in range(steps):
            fed = not state.pipeline or self._rank == 0
            state.update(torch.rand(views, 3, 224, 224, device=self._device) if fed else None)
            if not state.pipeline:
                state.report()
        if state.pipeline:
            state.report()
        seconds = time.perf_counter() - start
        return seconds, 1 - (time.thread_time() - busy) / seconds, peak_gb() - self._before


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=32, help="images; each has two views")
    parser.add_argument("--width", type=int, default=16, help="64 is the standard ResNet-50")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    threads = str(max(1, (os.cpu_count() or 2) // 2))
    variables = {**NO_HOARDING, "OMP_NUM_THREADS": threads, "GLOO_SOCKET_IFNAME": "lo"}
    layouts = {"data parallel": "no", "model_parallel=2+2": "2+2", "model_parallel=1+3": "1+3"}
    ranks = {name: [Contender(Rank, variables) for _ in range(2)] for name in layouts}
    turns: dict[str, list[list[tuple[float, float, float]]]] = {name: [] for name in layouts}
    with ThreadPoolExecutor(2) as pool:
        for name, layout in layouts.items():
            recipe = Recipe(width=args.width, batch_size=args.batch, model_parallel=layout)
            port = _free_port()
            joining = [
                pool.submit(r.call, "join", recipe, i, port) for i, r in enumerate(ranks[name])
            ]
            for future in joining:
                future.result()
            list(pool.map(lambda rank: rank.call("turn", 1), ranks[name]))
        for index in range(args.rounds):
            for name in in_turn(layouts, index):
                turns[name].append(
                    list(pool.map(lambda r: r.call("turn", _PIPELINE_STEPS), ranks[name]))
                )
    times = {name: [max(rank[0] for rank in turn) for turn in own] for name, own in turns.items()}
    rows = [
        [
            name,
            spread([_PIPELINE_STEPS * args.batch / seconds for seconds in times[name]]),
            ratios(times["data parallel"], times[name]),
            ", ".join(f"{sum(turn[r][1] for turn in own) / len(own):.0%}" for r in range(2)),
            ", ".join(f"{rank[2]:.2f}" for rank in own[-1]),
        ]
        for name, own in turns.items()
    ]
    headings = ["", "Images a second", "Speed", "Idle, by rank", "Peak GB, by rank"]
    save_record("model_parallel", headings, rows, {"turns": turns})


if __name__ == "__main__":
    main()
