import pytest
import torch

from pretrain.optimizer import Lars, rate_factor


def test_lars_on_a_worked_example():
    weight = torch.tensor([[3.0, 4.0]], dtype=torch.float64)
    bias = torch.tensor([1.0], dtype=torch.float64)
    optimizer = Lars([weight, bias], lr=2.0, weight_decay=0.5)
    weight.grad, bias.grad = weight.new_tensor([[-1.5, 8.0]]), bias.new_tensor([0.25])
    optimizer.step()
    # With decay the update is (0, 10). Its length becomes 0.001 x |w| = 0.005, times the rate.
    assert weight[0].tolist() == pytest.approx([3.0, 3.99], abs=1e-12)
    assert bias.item() == pytest.approx(0.5)  # no decay, no adaptation

    optimizer.param_groups[0]["lr"] = 0.0
    optimizer.step()  # momentum alone, at the rate that it was gathered with
    assert weight[0].tolist() == pytest.approx([3.0, 3.981], abs=1e-12)
    assert bias.item() == pytest.approx(0.05)


def test_lars_leaves_a_weight_without_gradient_finite():
    weight = torch.ones(2, 2)
    weight.grad = torch.zeros(2, 2)
    Lars([weight], lr=1.0, weight_decay=0.0).step()
    assert torch.equal(weight, torch.ones(2, 2))


def test_rate_rises_then_follows_a_cosine():
    found = [rate_factor(step, warmup_steps=2, total_steps=6) for step in range(6)]
    assert found == pytest.approx([0.5, 1, 1, 0.853553, 0.5, 0.146447], abs=1e-6)
