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
from mmengine.hooks import Hook
from mmengine.runner import IterBasedTrainLoop, Runner


@DATA_SAMPLERS.register_module()
class GlobalBatchSampler(AspectRatioBatchSampler):
    """Forms the batches of a single process, and yields this process's share of each.

    An epoch's last batch is filled up with its first images, so every step has ``batch_size``.
    """

    skip = 0  # batches to leave out at the start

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
        for batch in itertools.islice(
            AspectRatioBatchSampler(whole, self.batch_size), self.skip, None
        ):
            if missing := self.batch_size - len(batch):
                batch += itertools.islice(itertools.cycle(whole), missing)
            yield batch[self.sampler.rank :: self.sampler.world_size]


class SkipBatchesHook(Hook):
    def before_train(self, runner: Runner) -> None:
        loop = runner.train_loop
        if isinstance(loop, IterBasedTrainLoop) and loop.iter:
            loop.dataloader_iterator = None  # ends its loader processes
            loop.dataloader.batch_sampler.skip = loop.iter
            unused = itertools.repeat(None, loop.iter)  # for the loop to discard
            loop.dataloader_iterator = itertools.chain(unused, loop.dataloader)
