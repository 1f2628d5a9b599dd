"""Tracing a model's steps, and joining them into one ONNX graph."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper
from torch import Tensor, nn

from locodet.runs.graph import GraphStep

_OPSET = 18  # the first whose Resize can smooth
_SHAPES: dict[str, list[str | int]] = {
    "boxes": ["objects", 4],
    "scores": ["objects"],
    "masks": ["objects", "height", "width"],
}


class _Traced(nn.Module):
    def __init__(self, step: GraphStep) -> None:
        super().__init__()
        self.function, self.network = step.function, step.network

    def forward(self, *inputs: Tensor) -> Any:
        return self.function(*inputs)


@torch.no_grad()
def trace(steps: Sequence[GraphStep], image: np.ndarray) -> onnx.ModelProto:
    """Make the ONNX model, by running the steps on one (H, W, 3) image."""
    torch.onnx.register_custom_op_symbolic("aten::_upsample_bicubic2d_aa", _smooth_bicubic, _OPSET)
    values, nodes, weights = {"image": torch.from_numpy(image)}, [], []
    for number, step in enumerate(steps):
        inputs = [values[name] for name in step.inputs]
        if step.for_each_row:
            each: list[Any] = [step.function(row, *inputs[1:]) for row in inputs[0]]
            outputs: Any = torch.stack(each)
            inputs[0] = inputs[0][0]
        else:
            outputs = step.function(*inputs)
        values.update(
            zip(step.outputs, [outputs] if isinstance(outputs, Tensor) else outputs, strict=True)
        )
        part = onnx.compose.add_prefix(_export(step, inputs), f"step{number}/")
        weights += part.graph.initializer
        nodes += (
            _looped(step, part.graph, f"step{number}/")
            if step.for_each_row
            else _wired(part.graph, step.inputs, step.outputs, f"step{number}/")
        )
    results = []
    for name in steps[-1].outputs:
        shape = _SHAPES.get(name, ["objects"] if values[name].ndim == 1 else ["height", "width"])
        kind = helper.np_dtype_to_tensor_dtype(values[name].numpy().dtype)
        results.append(helper.make_tensor_value_info(name, kind, shape))
    source = helper.make_tensor_value_info("image", TensorProto.UINT8, ["height", "width", 3])
    graph = helper.make_graph(nodes, "model", [source], results, weights)
    return helper.make_model(graph, opset_imports=part.opset_import, ir_version=part.ir_version)


def _export(step: GraphStep, inputs: list[Tensor]) -> onnx.ModelProto:
    """Trace one step, for inputs of any size.

    This is the exporter on TorchScript, which torch 2.14 deprecates but keeps. It takes seconds,
    and follows sizes that depend on the data.
    """
    names, file = [f"input{place}" for place in range(len(inputs))], io.BytesIO()
    axes = {
        name: {
            axis: f"{name}_{axis}" for axis in range(tensor.ndim - (tensor.dtype == torch.uint8))
        }
        for name, tensor in zip(names, inputs, strict=True)
    }
    if step.for_each_row:
        del axes[names[0]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a size may be fixed, which the check will show
        torch.onnx.export(
            _Traced(step).eval(),
            tuple(inputs),
            file,  # type: ignore[arg-type]
            input_names=names,
            dynamic_axes=axes,
            opset_version=_OPSET,
            dynamo=False,
        )
    return onnx.load_from_string(file.getvalue())


def _wired(
    graph: onnx.GraphProto, inputs: Sequence[str], outputs: Sequence[str], prefix: str
) -> list[onnx.NodeProto]:
    """A step's nodes, between the values of these names."""
    before = [(name, f"{prefix}input{place}") for place, name in enumerate(inputs)]
    after = [(own.name, name) for own, name in zip(graph.output, outputs, strict=True)]
    first, last = (
        [helper.make_node("Identity", [a], [b]) for a, b in pairs] for pairs in (before, after)
    )
    return [*first, *graph.node, *last]


def _looped(step: GraphStep, graph: onnx.GraphProto, prefix: str) -> list[onnx.NodeProto]:
    """A loop that runs a step for each row of its first input, and stacks what it gives."""
    turn, goes_on, again, row, result, count = (
        prefix + name for name in ("turn", "goes_on", "again", "row", "result", "count")
    )
    nodes = [
        helper.make_node("Gather", [step.inputs[0], turn], [row]),
        *_wired(graph, [row, *step.inputs[1:]], [result], prefix),
        helper.make_node("Identity", [goes_on], [again]),
    ]
    value = helper.make_tensor_value_info
    body = helper.make_graph(
        nodes,
        prefix + "body",
        [value(turn, TensorProto.INT64, []), value(goes_on, TensorProto.BOOL, [])],
        [
            value(again, TensorProto.BOOL, []),
            value(result, graph.output[0].type.tensor_type.elem_type, None),
        ],
    )
    return [
        helper.make_node("Shape", [step.inputs[0]], [f"{count}s"], end=1),
        helper.make_node("Squeeze", [f"{count}s"], [count]),
        helper.make_node("Loop", [count, ""], step.outputs, body=body),
    ]


def _smooth_bicubic(graph: Any, images: Any, size: Any, *unused: Any) -> Any:
    """``interpolate(mode="bicubic", antialias=True)``, which the exporter lacks."""
    sizes = graph.op("Concat", graph.op("Shape", images, end_i=2), size, axis_i=0)
    nothing = graph.op("Constant", value_t=torch.tensor([]))
    options = dict(mode_s="cubic", antialias_i=1, cubic_coeff_a_f=-0.5, exclude_outside_i=1)
    return graph.op("Resize", images, nothing, nothing, sizes, **options)
