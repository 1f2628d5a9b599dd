"""The two classifiers that judge frozen features."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn
from torch.nn import functional

from locodet.common.errors import RunError
from locodet.common.progress import progress_bar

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


def fit_linear(
    layer: nn.Linear,
    batches: Callable[[], Iterable[tuple[Tensor, Tensor]]],
    epochs: int,
    peak_rate: float,
) -> None:
    """Train ``layer`` by SGD without momentum or weight decay. ``batches()`` gives one epoch."""
    nn.init.normal_(layer.weight, std=0.01)
    nn.init.zeros_(layer.bias)
    optimizer = torch.optim.SGD(layer.parameters(), peak_rate)
    device = layer.weight.device
    with progress_bar("linear probe", epochs, unit="epoch") as bar:
        for epoch in range(epochs):
            optimizer.param_groups[0]["lr"] = linear_rate(epoch, epochs, peak_rate)
            for features, labels in batches():
                optimizer.zero_grad()
                functional.cross_entropy(layer(features.to(device)), labels.to(device)).backward()
                optimizer.step()
            if not layer.weight.isfinite().all():
                raise RunError("The linear probe diverged. Lower it with --set learning_rate=R.")
            bar.update()


def accuracy(scores: Tensor, labels: Tensor, top: int = 1) -> float:
    """The top-k accuracy, in points."""
    guesses = scores.topk(min(top, scores.shape[1])).indices.cpu()
    return 100 * (guesses == labels[:, None]).sum().item() / len(labels)
