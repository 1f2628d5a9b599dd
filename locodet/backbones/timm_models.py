"""timm's networks: any with maps at the FPN's strides, and its plain ViTs."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypedDict

import torch
from torch import Tensor, nn
from torch.nn import functional

from locodet.backbones.architecture import FPN_STRIDES, VIT_STRIDE
from locodet.backbones.library import LibraryArchitecture, LibraryNetwork, with_least_padding
from locodet.common.errors import RunError, UserError, suggest
from locodet.common.json_files import digest

# The options with which timm's models accept other sizes than the one that they were trained at.
_ANY_SIZE: tuple[dict[str, bool], ...] = (
    {},
    {"dynamic_img_size": True},
    {"strict_img_size": False},
)
# With these, ``create_model`` would read other files or return another kind of model.
_FORBIDDEN = ("pretrained", "checkpoint_path", "cache_dir", "features_only")
_LAYERS = ("mlp_layer", "act_layer")
_MLPS = ("Mlp", "GluMlp", "SwiGLU", "SwiGLUPacked")


@dataclass(frozen=True, kw_only=True)
class TimmModel(LibraryArchitecture):
    name: str  # in timm's registry
    model_args: dict[str, Any] = field(default_factory=dict)  # that the weights were trained with
    size_args: dict[str, bool] = field(default_factory=dict)  # one of _ANY_SIZE
    unused: list[str] = field(default_factory=list)  # the parts that no map depends on
    pads_first: bool = False  # see ``pad_before_shifting``

    family = "timm"

    @property
    def label(self) -> str:
        # The training size and the head are properties of the weights, as for any other network.
        of_weights = (
            "img_size",
            "num_classes",
            "in_chans",
            "global_pool",
            "use_fc_norm",
            "drop",
            *_ANY_SIZE[1],
            *_ANY_SIZE[2],
        )
        changes = {k: v for k, v in self.model_args.items() if not k.startswith(of_weights)}
        return self.with_layer(f"{self.name}-{digest(changes)[:6]}" if changes else self.name)

    def build(self) -> nn.Module:
        model = create_model(self.name, {**self.model_args, **self.size_args})
        if self.pads_first:
            pad_before_shifting(model)
        if self.layer is not None:
            model.prune_intermediate_layers([self.layer - 1], prune_norm=False, prune_head=False)
        for name in self.unused:
            setattr(model, name, nn.Identity())
        network = TimmNetwork(model)
        network.earlier_layers = self.earlier_layers or []
        return network


def create_model(name: str, model_args: dict[str, Any]) -> Any:
    """Build one of timm's own models, untrained and without touching a file or the network."""
    import timm

    if not isinstance(name, str) or ":" in name or not timm.is_model(name):
        known = timm.list_models()
        advice = suggest(str(name), known)
        raise UserError(
            f"timm {timm.__version__} has no model {name!r}. "
            + (advice if advice.startswith("Did") else "`timm.list_models()` names them all.")
        )
    if refused := [key for key in model_args if key.startswith(_FORBIDDEN)]:
        raise UserError(f"A timm model's arguments cannot include {refused[0]}.")
    layers = {key: _layer_named(key, model_args[key]) for key in _LAYERS if key in model_args}
    try:
        return timm.create_model(name, pretrained=False, **{**model_args, **layers}).eval()
    except (TypeError, ValueError, AssertionError, KeyError) as error:
        raise UserError(f"timm cannot build {name} with {model_args}: {error}") from error


def _layer_named(argument: str, name: object) -> object:
    """What timm takes for a layer that is given by name, as in ``timm.layers.SwiGLUPacked``."""
    import timm

    short = str(name).rpartition(".")[2]
    if argument == "act_layer":  # timm knows activations by name
        return short.lower() if isinstance(name, str) and name != short.lower() else name
    if short not in _MLPS:
        raise UserError(f"There is no mlp_layer {name!r}. {suggest(short, _MLPS)}")
    return getattr(timm.layers, short)


def pad_before_shifting(model: nn.Module) -> bool:
    """Make a Swin pad each map to whole windows before it shifts them. Returns whether it is one.

    timm 1.0.31 shifts first (its issue 2438). Its mask then misses the seam, so that opposite edges
    attend to each other. The authors' detector, torchvision and transformers all pad first.
    """
    blocks: list[Any] = [each for each in model.modules() if hasattr(each, "shift_size")]
    found = False
    for block in blocks:
        for method in ("_attn", "_shifted_window_attn"):
            if hasattr(block, method):
                setattr(block, method, partial(_attend_to_padded, block, method))
                found = True
    return found


def _attend_to_padded(block: Any, method: str, tokens: Tensor) -> Tensor:
    _, height, width, _ = tokens.shape
    below, right = -height % block.window_size[0], -width % block.window_size[1]
    padded = functional.pad(tokens, (0, 0, 0, right, 0, below))
    return getattr(type(block), method)(block, padded)[:, :height, :width].contiguous()


class _Level(TypedDict):  # an entry of timm's feature_info, which may also have a hook_type
    reduction: int
    module: str


class TimmNetwork(LibraryNetwork):
    model: Any

    def __init__(self, model: Any) -> None:
        info = getattr(model, "feature_info", [])
        self.levels: list[_Level] = list(getattr(info, "info", info))
        strides = [level["reduction"] for level in self.levels]
        if len(set(strides)) == 1:
            super().__init__(model, patch=strides[0])
            self.indices: Any = 1  # timm's way to ask for the last block
        elif set(FPN_STRIDES) <= set(strides):
            super().__init__(model, patch=0)
            last_at = {stride: index for index, stride in enumerate(strides)}
            self.indices = [last_at[stride] for stride in FPN_STRIDES]
        elif strides:
            raise UserError(
                f"its maps are at the strides {sorted(set(strides))}, and the FPN needs 4, 8, "
                "16 and 32"
            )
        else:
            raise UserError("timm gives no feature maps for it")

    def extract(self, pixels: Tensor) -> list[Tensor]:
        if hasattr(self.model, "forward_intermediates"):
            return self._intermediates(pixels)
        if self.patch:
            raise UserError("timm gives no feature maps for it")
        return self._through_hooks(pixels)

    def stage_modules(self) -> list[list[str]]:
        """timm names each stage's last module. Its siblings since the stage before belong to it."""
        stages, previous = [], ""
        for index in self.indices:
            name = f"model.{self.levels[index]['module']}"
            parent = name.rpartition(".")[0]
            siblings = [f"{parent}.{own}" for own, _ in self.get_submodule(parent).named_children()]
            end = siblings.index(name) + 1
            start = siblings.index(previous) + 1 if previous in siblings else end - 1
            stages.append(siblings[start:end])
            previous = name
        return stages

    def _intermediates(self, pixels: Tensor) -> list[Tensor]:
        """Unlike ``features_only``, this keeps the final norm, and turns Swin's maps to NCHW."""
        indices = self.indices
        if self.earlier_layers:
            indices = [*(layer - 1 for layer in self.earlier_layers), -1]
        options = dict(indices=indices, output_fmt="NCHW", intermediates_only=True)
        try:
            return self.model.forward_intermediates(pixels, norm=True, **options)
        except AssertionError as error:
            if "normalization" not in str(error):  # Hiera has no final norm, and says so
                raise
        return self.model.forward_intermediates(pixels, **options)

    def _through_hooks(self, pixels: Tensor) -> list[Tensor]:
        maps: list[Tensor] = []
        hooks = []
        for index in self.indices:
            level = self.levels[index]
            module = self.model.get_submodule(level["module"])
            # Copies, since the next layer may work in place.
            if level.get("hook_type") == "forward_pre":
                hooks.append(
                    module.register_forward_pre_hook(lambda _, x: maps.append(x[0].clone()))
                )
            else:
                hooks.append(module.register_forward_hook(lambda _, x, y: maps.append(y.clone())))
        try:
            self.model.forward_features(pixels)
        finally:
            for hook in hooks:
                hook.remove()
        return maps


@torch.inference_mode(False)  # it needs autograd
def measure(name: str, model_args: dict[str, Any]) -> TimmModel:
    """Find out, by running it, how a timm model gives its maps. Raises if it cannot."""
    model = create_model(name, model_args)
    try:
        network = TimmNetwork(model)
    except UserError as error:
        raise UserError(f"timm's {name} cannot be used: {error}.") from error
    patch, blocks = network.patch, len(network.levels) if network.patch else 0
    draft = TimmModel(name=name, model_args=model_args, map_channels=[], patch=patch, blocks=blocks)
    multiples = (VIT_STRIDE,) if patch else (1, 32, 64)
    attempts = [(size_args, multiples) for size_args in _ANY_SIZE]
    if not patch:  # windows of a fixed size, which tile the training size
        attempts.append(({}, (training_size(model, model_args)[0],)))
    failures = []
    for size_args, multiples_to_try in attempts:
        try:
            if size_args:
                trial = TimmNetwork(create_model(name, {**model_args, **size_args}))
            else:
                trial = network
            found = with_least_padding(replace(draft, size_args=size_args), trial, multiples_to_try)
        except Exception as error:  # models refuse a size with errors of any type
            failures.append(error)
        else:
            pads_first = bool(size_args) and pad_before_shifting(trial.model)
            return replace(
                found, unused=_unused_parts(trial, found.multiple), pads_first=pads_first
            )
    if isinstance(failures[0], UserError):
        cause = str(failures[0])
    elif isinstance(failures[-1], RunError):
        cause = "its maps do not line up with the image, as when convolutions have no padding"
    else:
        cause = "it takes only some sizes of image, and a detector's images vary"
    raise UserError(f"timm's {name} cannot be used: {cause}.") from failures[0]


def training_size(model: Any, model_args: dict[str, Any]) -> tuple[int, int]:
    size = model_args.get("img_size") or model.pretrained_cfg["input_size"][1:]
    return (size, size) if isinstance(size, int) else (size[0], size[1])


@torch.enable_grad()
def _unused_parts(network: TimmNetwork, multiple: int) -> list[str]:
    """The model's children whose weights no map depends on, such as its classifier."""
    network.requires_grad_(True)
    side = multiple * -(-96 // multiple)
    nodes: list[Any] = [level.grad_fn for level in network(torch.zeros(1, 3, side, side))]
    seen, used = set(), set()
    while nodes:  # walk autograd's graph down to its leaves
        node = nodes.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if hasattr(node, "variable"):
                used.add(id(node.variable))
            nodes += [earlier for earlier, _ in node.next_functions]
    unused = []
    for name, part in network.model.named_children():
        weights = {id(weight) for weight in part.parameters()}
        if weights and not weights & used:
            unused.append(name)
    return unused
