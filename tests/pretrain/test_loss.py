import math

import pytest
import torch

from pretrain.step import info_nce


def test_a_worked_example():
    # Partners are parallel and the two images are orthogonal; lengths must not matter.
    rows = torch.tensor([[1.0, 0], [0, 2], [3, 0], [0, 4]])
    one_direction = -math.log(math.exp(2) / (math.exp(2) + 2))
    assert info_nce(rows, temperature=0.5).item() == pytest.approx(2 * one_direction)


def test_the_papers_equation_term_by_term():
    rows = torch.randn(10, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def term(query, key):
        return math.exp(torch.cosine_similarity(rows[query], rows[key], dim=0) / 0.1)

    def loss(query, positive):
        return -math.log(
            term(query, positive) / sum(term(query, k) for k in range(10) if k != query)
        )

    expected = sum(loss(image, image + 5) + loss(image + 5, image) for image in range(5)) / 5
    assert info_nce(rows, temperature=0.1).item() == pytest.approx(expected, rel=1e-12)
