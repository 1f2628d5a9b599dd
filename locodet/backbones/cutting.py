"""Cutting a network into the stages of blocks that local learning trains one after another."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from locodet.common.errors import UserError

Block = list[str]  # the names of the modules that run one after another in it
_Arguments = tuple[tuple[Any, ...], dict[str, Any]]  # of a module, after its input


class CutNetwork(nn.Module):
    """A network as stages of blocks, each a function from one tensor to one.

    Its ``state_dict`` has the backbone file's keys.
    """

    counts: tuple[int, ...]  # blocks in each stage

    def blocks(self) -> list[list[nn.Module]]:
        """Each stage's blocks, which share this module's parameters.

        The very first is ``Sequential(stem, block)``, and takes normalised images.
        """
        raise NotImplementedError

    def stages(self) -> list[nn.Module]:
        return [nn.Sequential(*blocks) for blocks in self.blocks()]

    def stage_names(self) -> list[str]:
        return [f"stage{number}" for number in range(1, len(self.counts) + 1)]

    def pooling(self) -> list[nn.Module]:
        """New layers that turn a block's output into one vector for each image."""
        return [nn.AdaptiveAvgPool2d(1), nn.Flatten()]


class ChainedNetwork(CutNetwork):
    """Any network in which the named blocks run one after another, on square images of one size.

    All that runs before the first block is the stem. Running the network shows what else each
    block is given, and proves that the blocks alone give its features.
    """

    _network: nn.Module

    def __init__(self, network: nn.Module, stages: list[list[Block]], image_size: int) -> None:
        super().__init__()
        # Share the network's tables of parts instead of holding it as a child, so that the keys
        # are the backbone file's, with no prefix.
        for table in ("_modules", "_parameters", "_buffers", "_non_persistent_buffers_set"):
            object.__setattr__(self, table, getattr(network, table))
        object.__setattr__(self, "_network", network.eval().requires_grad_(True))
        self.counts, self._stages = tuple(map(len, stages)), stages
        self._names = [name for stage in stages for block in stage for name in block]

        generator = torch.Generator().manual_seed(0)
        images = torch.randn(3, 3, image_size, image_size, generator=generator)
        self._arguments, _, _ = _watch(network, self._names, images[:1])
        with torch.no_grad():  # on other images, and another number of them
            _, outputs, last_map = _watch(network, self._names, images[1:])
            self._check_chain(images[1:], outputs)
        self._output_shape, self._map_shape = outputs[self._names[-1]].shape[1:], last_map.shape[1:]

    def blocks(self) -> list[list[nn.Module]]:
        blocks: list[list[nn.Module]] = [
            [nn.Sequential(*map(self._call, block)) for block in stage] for stage in self._stages
        ]
        parts = [self._network.get_submodule(name) for name in self._names]
        blocks[0][0] = nn.Sequential(_Stem(self._network, parts), blocks[0][0])
        return blocks

    def pooling(self) -> list[nn.Module]:
        if self._output_shape == self._map_shape:
            return super().pooling()
        _, rows, columns = self._map_shape
        return [_TokenPooling(rows * columns if len(self._output_shape) == 2 else None)]

    def _call(self, name: str) -> nn.Module:
        return _Call(self._network.get_submodule(name), self._arguments[name])

    def _check_chain(self, x: Tensor, outputs: dict[str, Tensor]) -> None:
        for blocks, names in zip(self.blocks(), self._stages, strict=True):
            for block, (*_, last) in zip(blocks, names, strict=True):
                try:
                    x = block(x)
                    torch.testing.assert_close(x, outputs[last], rtol=1e-4, atol=1e-4)
                except Exception as error:  # models refuse an input with errors of any type
                    raise UserError(f"{last} does not follow from the block before it") from error


def blocks_in(network: nn.Module, modules: Sequence[str]) -> list[Block]:
    """Split the modules of a stage into blocks. Any downsampling joins the block after it."""
    parts = [part for name in modules for part in _parts_of(network, name, is_stage=True)]
    kind = type(network.get_submodule(parts[-1]))
    blocks: list[Block] = [[]]
    for name in parts:
        blocks[-1].append(name)
        if type(network.get_submodule(name)) is kind:
            blocks.append([])
    return blocks[:-1]


def _parts_of(network: nn.Module, name: str, is_stage: bool = False) -> list[str]:
    """The names of a stage's children, or of a list's. Any other module is one part."""
    module = network.get_submodule(name)
    children = [child for child, _ in module.named_children()]
    if type(module) in (nn.Sequential, nn.ModuleList) or (is_stage and children):
        return [part for child in children for part in _parts_of(network, f"{name}.{child}")]
    return [] if type(module) is nn.Identity else [name]


def equal_groups(network: nn.Module, blocks: int, groups: int) -> list[list[Block]]:
    """The list of a ViT's ``blocks``, in groups that are as equal as their number allows."""
    sizes = {
        name: sum(weight.numel() for weight in module.parameters())
        for name, module in network.named_modules()
        if isinstance(module, nn.Sequential | nn.ModuleList) and len(module) == blocks
    }
    if not sizes:
        raise UserError(f"its {blocks} blocks are not in one list")
    holder = max(sizes, key=sizes.__getitem__)
    names = [f"{holder}.{name}" for name, _ in network.get_submodule(holder).named_children()]
    shares = torch.arange(blocks).tensor_split(min(groups, blocks))
    return [[[names[index]] for index in share.tolist()] for share in shares]


def _watch(
    network: nn.Module, names: list[str], images: Tensor
) -> tuple[dict[str, _Arguments], dict[str, Tensor], Tensor]:
    """Run the network, for the named modules' further arguments and outputs, and its last map."""
    named = {network.get_submodule(name): name for name in names}
    arguments: dict[str, _Arguments] = {}
    outputs: dict[str, Tensor] = {}

    def note(module: nn.Module, args: tuple[Any, ...], options: Any, output: Any) -> None:
        name = named[module]
        if name in outputs:
            raise UserError(f"{name} runs more than once")
        arguments[name] = _each_tensor((args[1:], options), lambda tensor: _constant(tensor, name))
        outputs[name] = _first(output).detach().clone()  # the next layer may work in place

    hooks = [module.register_forward_hook(note, with_kwargs=True) for module in named]
    try:
        last_map = network(images)[-1]
    finally:
        for hook in hooks:
            hook.remove()
    if unused := [name for name in names if name not in outputs]:
        raise UserError(f"{unused[0]} does not run as a block of its own")
    return arguments, outputs, last_map


def _constant(tensor: Tensor, block: str) -> Tensor:
    if tensor.requires_grad:
        raise UserError(
            f"{block} takes a second input that is learned, such as a shared position bias, so a "
            "loss would reach weights outside its unit"
        )
    return tensor


def _each_tensor(value: Any, change: Any) -> Any:
    if isinstance(value, Tensor):
        return change(value)
    if type(value) in (tuple, list):
        return type(value)(_each_tensor(item, change) for item in value)
    if type(value) is dict:
        return {key: _each_tensor(item, change) for key, item in value.items()}
    return value


def _first(output: Tensor | tuple[Tensor, ...]) -> Tensor:
    return output if isinstance(output, Tensor) else output[0]


class _Call(nn.Module):
    """Calls a module with the constants that its network gives it, such as rotary positions."""

    def __init__(self, module: nn.Module, arguments: _Arguments) -> None:
        super().__init__()
        self.module, self._arguments = module, arguments

    def forward(self, x: Tensor) -> Tensor:
        args, options = _each_tensor(self._arguments, lambda t: t.to(x.device, non_blocking=True))
        return _first(self.module(x, *args, **options))


class _FirstBlockReachedError(Exception):
    """Ends a network's forward pass, and carries the first block's input."""


class _Stem(nn.Module):
    """Runs a network up to its first block. It owns every weight outside the blocks."""

    def __init__(self, network: nn.Module, blocks: list[nn.Module]) -> None:
        super().__init__()
        self.parts = _without(network, set(blocks))
        self._network_and_first = network, blocks[0]  # in a tuple, they are no children

    def forward(self, images: Tensor) -> Tensor:
        def stop(module: nn.Module, args: tuple[Tensor, ...]) -> None:
            raise _FirstBlockReachedError(args[0])

        network, first = self._network_and_first
        with first.register_forward_pre_hook(stop):
            try:
                network(images)
            except _FirstBlockReachedError as reached:
                return reached.args[0]
        raise AssertionError("the first block did not run")


def _without(module: nn.Module, left_out: set[nn.Module]) -> nn.Module:
    """A tree that shares the module's parameters and buffers, but for those of some parts."""
    tree = nn.Module()
    tree._parameters, tree._buffers = module._parameters, module._buffers
    tree._non_persistent_buffers_set = module._non_persistent_buffers_set
    for name, child in module.named_children():
        if child not in left_out:
            tree.add_module(name, _without(child, left_out))
    return tree


class _TokenPooling(nn.Module):
    """The mean of the last ``patches`` of (N, L, C) tokens, or of all of (N, H, W, C).

    Each is normalised first, since a few tokens of a trained ViT are a hundred times the others.
    """

    def __init__(self, patches: int | None) -> None:
        super().__init__()
        self.patches = patches

    def forward(self, x: Tensor) -> Tensor:
        tokens = x.flatten(1, 2) if self.patches is None else x[:, -self.patches :]
        return functional.layer_norm(tokens, tokens.shape[-1:]).mean(1)
