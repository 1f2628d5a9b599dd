import itertools

import pytest
from mmengine.dataset import DefaultSampler, InfiniteSampler

from locodet.compat.random_state import GlobalBatchSampler


class Images(list):
    def get_data_info(self, index):
        return {"width": self[index], "height": 2}


IMAGES = Images([1, 3, 3] * 17)  # a third are upright


def batches(kind, rank=0, world=1, epoch=0, skip=0):
    sampler = kind(IMAGES, seed=5)
    sampler.rank, sampler.world_size = rank, world
    sampler.set_epoch(epoch)
    batcher = GlobalBatchSampler(sampler, 16)
    batcher.skip = skip
    assert len(batcher) == 4
    return list(itertools.islice(batcher, 9))


@pytest.mark.parametrize("kind", [DefaultSampler, InfiniteSampler])
@pytest.mark.parametrize("world", [2, 4, 8])
def test_any_number_of_processes_shares_the_same_batches(kind, world):
    shares = [batches(kind, rank, world) for rank in range(world)]
    assert {len(share) for steps in shares for share in steps} == {16 // world}
    joined = [sorted(itertools.chain(*step)) for step in zip(*shares, strict=True)]
    assert joined == [sorted(batch) for batch in batches(kind)]


def test_an_epoch_has_every_image_in_full_batches_of_one_shape_and_a_new_order():
    first = batches(DefaultSampler)
    assert [len(batch) for batch in first] == [16] * 4
    assert set(itertools.chain(*first)) == set(range(51))
    assert all(len({IMAGES[index] for index in batch}) == 1 for batch in first[:3])
    assert batches(DefaultSampler, epoch=1) != first


def test_skipping_continues_the_stream():
    assert batches(InfiniteSampler, skip=5)[:4] == batches(InfiniteSampler)[5:]
