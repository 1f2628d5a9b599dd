"""Batches that do not depend on the number of processes.

In mmdet 3.3, ``batch_size`` counts for each process and each groups its own images, so more GPUs
mean another protocol. And mmengine 0.10.7 resumes a loop that counts steps by loading every earlier
batch again.
"""

import copy
import itertools
from collections.abc import Iterator

from mmdet.datasets import AspectRatioBatchSampler
from mmdet.registry import DATA_SAMPLERS
from mmengine.dataset import DefaultSampler, InfiniteSampler
from mmengine.runner import IterBasedTrainLoop
from mmengine.runner.loops import _InfiniteDataloaderIterator


@DATA_SAMPLERS.register_module()
class GlobalBatchSampler(AspectRatioBatchSampler):
    """Forms the batches of a single process, and yields this process's share of each.

    An epoch's last batch is filled up with its first images, so every step has ``batch_size``.
    """

    # For the next pass only: the batches to leave out, and empty ones to yield in their place.
    # Loader processes take batches in turn, and the empty ones keep each to its own.
    skip = 0
    idle = 0

    def __init__(self, sampler: DefaultSampler | InfiniteSampler, batch_size: int) -> None:
        if not isinstance(sampler, DefaultSampler | InfiniteSampler):
            raise TypeError("the sampler must be a DefaultSampler or an InfiniteSampler")
        super().__init__(sampler, batch_size)

    def __len__(self) -> int:
        return -(-len(self.sampler.dataset) // self.batch_size)

    def __iter__(self) -> Iterator[list[int]]:
        whole = copy.copy(self.sampler)
        whole.rank, whole.world_size = 0, 1
        whole.num_samples = whole.total_size = len(whole.dataset)
        if isinstance(whole, InfiniteSampler):
            whole.indices = whole._indices_of_rank()
        skip, idle = self.skip, self.idle
        self.skip = self.idle = 0
        yield from itertools.repeat([], idle)
        for batch in itertools.islice(AspectRatioBatchSampler(whole, self.batch_size), skip, None):
            if missing := self.batch_size - len(batch):
                batch += itertools.islice(itertools.cycle(whole), missing)
            yield batch[self.sampler.rank :: self.sampler.world_size]


def resume_batches(loop: IterBasedTrainLoop) -> None:
    """Move a loop that counts steps on to its next batch, without loading the earlier ones."""
    loader, batcher = loop.dataloader, loop.dataloader.batch_sampler
    loop.dataloader_iterator = loader._iterator = None  # ends its loader processes
    epoch, done = 0, loop.iter
    if not isinstance(batcher.sampler, InfiniteSampler):  # a finished epoch is yet to be left
        epoch = (loop.iter - 1) // len(batcher)
        done -= epoch * len(batcher)
        batcher.sampler.set_epoch(epoch)
    idle = done % loader.num_workers if loader.num_workers else 0
    batcher.skip, batcher.idle = done, idle
    batches = _InfiniteDataloaderIterator(loader)
    batches._epoch = epoch
    # The loop discards as many as it has steps behind it.
    loop.dataloader_iterator = itertools.chain(itertools.repeat(None, loop.iter - idle), batches)
