"""Collects ONNX nodes, and makes a model of those that its outputs need."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from onnx import NodeProto, TensorProto, helper

from rigor.model.problem import EXPORTER

_OPSET, _IR_VERSION = 20, 9
TYPES = {
    torch.float16: TensorProto.FLOAT16,
    torch.bfloat16: TensorProto.BFLOAT16,
    torch.float32: TensorProto.FLOAT,
    torch.float64: TensorProto.DOUBLE,
    torch.int64: TensorProto.INT64,
}


class Writer:
    """Each method returns the name of a new ONNX tensor."""

    def __init__(self) -> None:
        self._nodes: list[NodeProto] = []
        self._weights: list[TensorProto] = []

    def node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        name = f"/{operator}_{len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, inputs, [name], **attributes))
        return name

    def weight(self, values: torch.Tensor) -> str:
        name = f"/weight_{len(self._weights)}"
        entries = torch.empty(values.numel(), dtype=values.dtype).copy_(values.detach().flatten())
        data = entries.view(torch.uint8).numpy().tobytes()
        weight = TensorProto(name=name, data_type=TYPES[values.dtype], dims=values.shape)
        weight.raw_data = data
        self._weights.append(weight)
        return name

    def integers(self, values: Sequence[int] | torch.Tensor) -> str:
        return self.weight(torch.as_tensor(values, dtype=torch.int64))

    def model(
        self, inputs: Mapping[str, torch.Tensor], outputs: Mapping[str, tuple[str, torch.Tensor]]
    ) -> bytes:
        """Both are by name. An output has the tensor that it copies, and each has an example."""
        nodes = [helper.make_node("Identity", [x], [name]) for name, (x, _) in outputs.items()]
        needed = {x for x, _ in outputs.values()}
        for node in reversed(self._nodes):
            if node.output[0] in needed:
                nodes.append(node)
                needed.update(node.input)
        graph = helper.make_graph(
            nodes[::-1],
            "module",
            [_port(name, example) for name, example in inputs.items()],
            [_port(name, example) for name, (_, example) in outputs.items()],
            [weight for weight in self._weights if weight.name in needed],
        )
        opsets = [helper.make_opsetid("", _OPSET)]
        model = helper.make_model(
            graph, opset_imports=opsets, ir_version=_IR_VERSION, producer_name=EXPORTER
        )
        return bytes(model.SerializeToString())


def _port(name: str, example: torch.Tensor) -> Any:
    return helper.make_tensor_value_info(name, TYPES[example.dtype], list(example.shape))
