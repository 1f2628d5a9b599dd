"""The classifiers that judge frozen features."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn import functional

from locodet.common.errors import RunError

_KNN_TEMPERATURE = 0.07
_QUERIES, _BANK = 4096, 65536  # rows compared at once: 1 GB of similarities


def knn_votes(
    bank: Tensor, labels: Tensor, queries: Tensor, k: int, classes: int, device: torch.device
) -> Tensor:
    """(queries, classes): the k nearest by cosine similarity vote with weight exp(s / 0.07)."""
    votes = []
    for chunk in queries.split(_QUERIES):
        query = functional.normalize(chunk.to(device), dim=1)
        similarities, voters = [], []
        for part, part_labels in zip(bank.split(_BANK), labels.split(_BANK), strict=True):
            nearest = (query @ functional.normalize(part.to(device), dim=1).T).topk(
                min(k, len(part))
            )
            similarities.append(nearest.values.cpu())
            voters.append(part_labels[nearest.indices.cpu()])
        best = torch.cat(similarities, dim=1).topk(min(k, len(bank)))
        weights = (best.values / _KNN_TEMPERATURE).exp()
        chosen = torch.cat(voters, dim=1).gather(1, best.indices)
        votes.append(weights.new_zeros(len(chunk), classes).scatter_add_(1, chosen, weights))
    return torch.cat(votes)


def linear_rate(epoch: int, epochs: int, peak: float) -> float:
    """The learning rate, cut tenfold after 30%, 60% and 90% of the epochs, as in the paper."""
    passed = [tenths for tenths in (3, 6, 9) if 10 * epoch >= tenths * epochs]
    return peak * 0.1 ** len(passed)


def fit_one_epoch(layer: nn.Linear, batches: Iterable[tuple[Tensor, Tensor]], rate: float) -> float:
    """Train ``layer`` by SGD without momentum or weight decay, and return the mean loss."""
    optimizer, device, losses = torch.optim.SGD(layer.parameters(), rate), layer.weight.device, []
    for features, labels in batches:
        optimizer.zero_grad()
        loss = functional.cross_entropy(layer(features.to(device)), labels.to(device))
        loss.backward()
        optimizer.step()
        losses.append(loss.detach())
    if not layer.weight.isfinite().all():
        raise RunError("The linear probe diverged. Lower it with --set learning_rate=R.")
    return torch.stack(losses).mean().item()


def fit_logistic(
    layer: nn.Linear, features: Tensor, labels: Tensor, penalty: float, most_passes: int
) -> list[float]:
    """Fit ``layer`` as a logistic regression, by L-BFGS. Returns the loss of each pass.

    It minimises the summed cross-entropy plus ``penalty`` / 2 times the squared weights. The
    features are standardised, and scaled to a mean squared length of one, so that the penalty is
    equally strong for backbones of any width and scale. The layer takes them as they are given.
    """
    device = layer.weight.device
    variance, mean = (part.to(device) for part in torch.var_mean(features, dim=0, correction=0))
    least = 0.01 * variance.median() + 1e-30  # or a channel that hardly ever fires would be huge
    scale = (variance.clamp(min=least) * len(variance)).rsqrt()
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    losses: list[float] = []

    def one_pass() -> float:
        layer.zero_grad()
        total = penalty / 2 * layer.weight.square().sum() / len(labels)
        total.backward()
        for part, part_labels in zip(features.split(_BANK), labels.split(_BANK), strict=True):
            logits = layer((part.to(device) - mean) * scale)
            loss = functional.cross_entropy(logits, part_labels.to(device), reduction="sum")
            (loss / len(labels)).backward()
            total = total.detach() + loss.detach() / len(labels)
        losses.append(total.item())
        return losses[-1]

    torch.optim.LBFGS(
        layer.parameters(),
        max_iter=most_passes,
        max_eval=most_passes,
        history_size=20,
        line_search_fn="strong_wolfe",
    ).step(one_pass)
    with torch.no_grad():
        layer.weight.mul_(scale)
        layer.bias.sub_(layer.weight @ mean)
    return losses


def hits(scores: Tensor, labels: Tensor, top: int = 1) -> Tensor:
    """(images,): whether each image's label is among its ``top`` scores."""
    guesses = scores.topk(min(top, scores.shape[1])).indices.cpu()
    return (guesses == labels[:, None]).any(1)


def accuracy(found: Tensor) -> float:
    """The share of ``hits``, in points."""
    return 100 * found.sum().item() / len(found)
