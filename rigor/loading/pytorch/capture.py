"""Runs a module once, and records every operation that PyTorch's dispatcher is asked for.

The module is given tensors that have no memory of their own, so its Python code can learn a value
only by asking the dispatcher. If that value depends on the input, the module is refused. So the
code takes the same path for every input, and the recorded operations are its function.

An operation that is not on the list gives unknown values. The module is refused only if they reach
its output, so a critic's head or a log-probability may use anything.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

from rigor.errors import InputError
from rigor.loading.pytorch.cells import CellMap, Unknown, address
from rigor.loading.pytorch.operations import MAKERS, MOVERS, RULES
from rigor.loading.pytorch.writer import TYPES, Writer

_FROZEN = "an export would freeze that at one input's result; use tensor operations such as clamp"
_READS = f"the module reads a tensor's value in Python, and {_FROZEN}"
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_CASTS = ("_to_copy", "copy")


class Opaque(Tensor):
    """What the module sees of a tensor."""

    _held: Tensor
    capture: Capture

    @staticmethod
    def __new__(cls, real: Tensor, capture: Capture) -> Opaque:
        layout = real.shape, real.stride(), real.storage_offset()
        self: Opaque = Tensor._make_wrapper_subclass(cls, *layout, dtype=real.dtype)
        self._held, self.capture = real, capture
        torch._C._set_throw_on_mutable_data_ptr(self)
        return self

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        """Outside its capture it is an ordinary tensor. During it, this is another thread."""
        for tensor in tree_leaves((args, kwargs)):
            if isinstance(tensor, Opaque) and tensor.capture.is_running:
                tensor.capture.refuse("the module computes where its operations cannot be followed")
        args, kwargs = tree_map_only(Opaque, lambda x: x._held, (args, kwargs or {}))
        return func(*args, **kwargs)

    def _constant(self) -> Tensor:
        if self.capture.is_running and self.capture.cells.varies(self._held):
            self.capture.refuse(_READS)
        return self._held.clone()

    def tolist(self) -> Any:
        with torch._C._DisableTorchDispatch():
            return self._constant().tolist()

    def numpy(self, *, force: bool = False) -> Any:
        """A copy, so it may not be written to."""
        with torch._C._DisableTorchDispatch():
            array = self._constant().numpy()
        array.flags.writeable = False
        return array

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return f"tensor(..., size={tuple(self.shape)})"

    @property
    def data(self) -> Tensor:
        return self.detach()

    @data.setter
    def data(self, value: Tensor) -> None:
        """The dispatcher is not told of this."""
        if value.shape != self.shape or value.dtype != self.dtype:
            self.capture.refuse("the module gives `.data` a tensor of another shape or type")
        held = self.capture.unwrapped(value)
        if held.stride() != self.stride():
            self.capture.refuse("the module gives `.data` a tensor of another layout")
        self._held = held


class Capture(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.writer = Writer()
        self.cells = CellMap(self.writer)
        self.is_running = False
        self._refusal: InputError | None = None

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Doing so would import the compiler, which takes seconds."""
        return False

    def input(self, name: str, example: Tensor) -> Opaque:
        real = example.clone()
        self.cells.admit(real)
        self.cells.write(real, self.cells.new_codes(name, real))
        return Opaque(real, self)

    def run(self, function: Callable[[], Any]) -> Any:
        self.is_running = True
        try:
            with self:
                return function()
        finally:
            self.is_running = False
            # The module's code may have caught it, or wrapped it in another error.
            if self._refusal:
                raise self._refusal

    def output(self, tensor: Tensor) -> tuple[str, Tensor]:
        """Its ONNX tensor, and its value for the example."""
        real = self.unwrapped(tensor)
        if unknown := self.cells.unknown_in(real):
            raise InputError(f"the module's output depends on {unknown.cause}")
        if not real.is_floating_point():
            raise InputError(f"the module must return floating-point numbers, not {real.dtype}")
        return self.cells.read(real, real.dtype), real

    def refuse(self, message: str) -> NoReturn:
        self._refusal = self._refusal or InputError(message)
        raise self._refusal

    def unwrapped(self, tensor: Tensor) -> Tensor:
        if not isinstance(tensor, Opaque):
            return tensor
        if tensor.capture is not self:
            self.refuse(
                "the module keeps a state: it uses a tensor from an earlier call. "
                "Pass that tensor in and out, and name it in `memory`"
            )
        return tensor._held

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if _has_kernel(func, _COMPOSITE) and not _has_kernel(func, torch._C.DispatchKey.CPU):
            with self:  # Only in inference mode do these arrive whole.
                return func._op_dk(_COMPOSITE, *args, **kwargs)
        try:
            result = self._follow(
                _Dispatch(func, *tree_map_only(Tensor, self.unwrapped, (args, kwargs)))
            )
        except InputError as error:
            self.refuse(str(error))
        if not func._schema.is_mutable:
            return tree_map_only(Tensor, self._wrapped, result)
        given = {id(self.unwrapped(x)): x for x in _tensors((args, kwargs))}
        result = tree_map_only(
            Tensor, lambda x: given[id(x)] if id(x) in given else Opaque(x, self), result
        )
        if torch.Tag.inplace_view in func.tags and isinstance(result, Opaque):
            return return_and_correct_aliasing(func, args, kwargs, result)  # type: ignore[no-untyped-call]
        return result

    def _wrapped(self, real: Tensor) -> Tensor:
        """Memory from before the call, such as a weight's, only ever holds constants."""
        return Opaque(real, self) if self.cells.follows(real) else real

    def _follow(self, call: _Dispatch) -> Any:
        """Run an operation on the real tensors, and enter what it did in the cells."""
        cells = self.cells
        if call.is_view:
            if call.name == "lift_fresh" and call.tensors[0].untyped_storage().resizable():
                cells.admit(call.tensors[0])  # It is from `torch.tensor`, and not NumPy's memory.
            return call.run()
        varies = call.name not in MAKERS and any(map(cells.varies, call.tensors))
        if varies or call.is_random:
            _require_fixed_shape(call, cells)
        # The operands are read before an in-place operation changes them.
        before = [self._codes(call, x, varies) for x in call.written]
        layouts = [(address(x), x.shape, x.stride()) for x in call.written]
        known = set(map(address, call.tensors))
        result = call.run()
        if layouts != [(address(x), x.shape, x.stride()) for x in call.written]:
            raise InputError(f"the module resizes a tensor in {call.func}")
        for tensor, codes in zip(call.written, before, strict=True):
            cells.write(tensor, codes)
        for number, tensor in enumerate(_tensors(result)):
            if address(tensor) not in known:
                codes = self._codes(call, tensor, varies, is_first=not number)
                cells.admit(tensor)
                cells.write(tensor, codes)
            elif varies and not call.written:
                raise InputError(f"the module uses {call.func}, which rigor cannot follow")
        return result

    def _codes(
        self, call: _Dispatch, result: Tensor, varies: bool, is_first: bool = True
    ) -> Tensor:
        if call.is_random:
            value: str | Unknown = Unknown(f"random numbers, from {call.func}")
        elif "empty" in call.name:
            value = Unknown(f"memory that nothing has set, from {call.func}")
        elif not varies:
            return torch.zeros(result.shape, dtype=torch.int64)
        elif (moved := self._moved(call, result)) is not None:
            return moved
        else:
            value = self._computed(call, result, is_first and len(call.written) < 2)
        return self.cells.new_codes(value, result)

    def _moved(self, call: _Dispatch, result: Tensor) -> Tensor | None:
        """The codes, if the operation only moves entries to places that are fixed."""
        is_copy = call.name in _CASTS and all(x.dtype == result.dtype for x in call.tensors)
        arguments = {k: v for k, v in call.arguments.items() if k != "out"}
        if not (call.name in MOVERS or is_copy) or arguments.get("accumulate"):
            return None
        others = (x for x in call.tensors if x.dtype != result.dtype)
        if not result.is_floating_point() or any(map(self.cells.varies, others)):
            return None
        if is_copy:
            return self.cells.codes(arguments.get("src", arguments["self"])).expand_as(result) + 0

        def coded(x: Tensor) -> Tensor:
            return self.cells.codes(x).clone() if x.dtype == result.dtype else x

        if any(x.is_floating_point() and x.dtype != result.dtype for x in call.tensors):
            return None
        arguments = tree_map_only(Tensor, coded, arguments)
        if not isinstance(arguments.get("value", result), Tensor):
            arguments["value"] = 0
        codes: Tensor = call.func.overloadpacket(**arguments)
        return codes

    def _computed(self, call: _Dispatch, result: Tensor, is_first: bool) -> str | Unknown:
        arguments = {k: v for k, v in call.arguments.items() if k != "out"}
        if call.name in _CASTS:
            arguments = {"self": arguments.get("src", arguments["self"]).expand_as(result)}
        for tensor in _tensors(arguments):
            if unknown := self.cells.unknown_in(tensor):
                return unknown
        rule = _cast if call.name in _CASTS else RULES.get(call.name)
        op, name = partial(self._node, result.dtype), None
        if rule and is_first and result.is_floating_point() and result.dtype in TYPES:
            try:
                inspect.signature(rule).bind(op, **arguments)
            except TypeError:
                pass
            else:
                name = rule(op, **arguments)
        return name or Unknown(f"{call.func}, which rigor does not support in this form")

    def _node(self, dtype: torch.dtype, operator: str, *operands: Any, **attributes: Any) -> str:
        def name_of(operand: Any) -> str:
            if operand is None or isinstance(operand, str):
                return operand or ""
            if isinstance(operand, list):
                return self.writer.integers(operand)
            if not isinstance(operand, Tensor):
                operand = torch.tensor(operand, dtype=torch.float64)
            return self.cells.read(operand, dtype)

        return self.writer.node(operator, *map(name_of, operands), **attributes)


def _cast(op: Callable[..., str], self: Tensor) -> str:
    """Reading an operand casts it to the result's type."""
    return op("Identity", self)


class _Dispatch:
    """An operation, and its arguments as real tensors."""

    def __init__(self, func: Any, args: Any, kwargs: Any) -> None:
        self.func, self.args, self.kwargs = func, args, kwargs
        formal, is_aten = func._schema.arguments, func.namespace == "aten"
        # An in-place operation has the rule of the ordinary one.
        self.name: str = func.overloadpacket.__name__.removesuffix("_") if is_aten else ""
        self.arguments = {a.name: a.default_value for a in formal if a.has_default_value()}
        self.arguments |= dict(zip((a.name for a in formal), args, strict=False)) | kwargs
        if self.name == "clone":  # Where entries lie in memory is read from the result.
            self.arguments.pop("memory_format")
        self.tensors = _tensors((args, kwargs))
        changed = [a.name for a in formal if a.alias_info and a.alias_info.is_write]
        self.written = _tensors([self.arguments[name] for name in changed])
        self.is_random = torch.Tag.nondeterministic_seeded in func.tags
        self.is_view = is_aten and (func.is_view or self.name in _OTHER_VIEWS)
        if not is_aten:  # Its code could do anything with a tensor's memory.
            raise InputError(f"the module uses {func}, which is not one of PyTorch's operations")

    def run(self) -> Any:
        return self.func(*self.args, **self.kwargs)


_OTHER_VIEWS = frozenset(
    {"_unsafe_view", "as_strided", "detach", "squeeze", "t", "transpose", "unsqueeze"}
    | {"unsafe_split", "unsafe_split_with_sizes"}
)


def _has_kernel(func: Any, key: torch._C.DispatchKey) -> bool:
    name = func.name()
    return torch._C._dispatch_has_kernel(name) and torch._C._dispatch_has_kernel_for_dispatch_key(
        name, key
    )


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _require_fixed_shape(call: _Dispatch, cells: CellMap) -> None:
    """Raises InputError if the operation could tell Python anything about a value that varies."""
    returns = [str(value.type) for value in call.func._schema.returns]
    if not all(kind in ("Tensor", "List[Tensor]") for kind in returns):
        raise InputError(_READS)
    for target in call.written:
        if any(x is not target and _overlap(target, x) for x in call.tensors):
            raise InputError(f"the module's {call.func} writes over entries that it also reads")
    indices = [x for x in call.tensors if not x.is_floating_point() and cells.varies(x)]
    if call.name in RULES or call.name in _CASTS or (call.name in MOVERS and not indices):
        return
    if torch.Tag.pointwise not in call.func.tags and not _runs_without_values(call):
        raise InputError(
            f"the module uses {call.func}, whose shape may depend on values, and {_FROZEN}"
        )


def _runs_without_values(call: _Dispatch) -> bool:
    args, kwargs = tree_map_only(Tensor, lambda x: x.to("meta"), (call.args, call.kwargs))
    try:
        call.func(*args, **kwargs)
    except Exception:  # PyTorch has no one error for it.
        return False
    return True


def _overlap(a: Tensor, b: Tensor) -> bool:
    """Whether they share cells other than entry for entry, so that the order of work matters."""
    if address(a) != address(b) or not a.numel() or not b.numel():
        return False
    cells = torch.arange(a.untyped_storage().nbytes())
    first, second = (cells.as_strided(x.shape, x.stride(), x.storage_offset()) for x in (a, b))
    return not torch.equal(first, second) and bool(torch.isin(first, second).any())
