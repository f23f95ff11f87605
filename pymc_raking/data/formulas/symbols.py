"""The columns as a user's PyTensor code sees them."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from pymc_raking.common.arrays import Tensor
from pymc_raking.data.column import Column
from pymc_raking.data.formulas.code import unknown_name


class Symbols(Mapping[str, Tensor]):
    """PyTensor vectors by name, made on first use."""

    def __init__(self, scope: Mapping[str, Column], make: Callable[[Column], Tensor]) -> None:
        self._scope, self._make = scope, make
        #: The vectors that were asked for.
        self.tensors: dict[Column, Tensor] = {}

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._scope:
            raise unknown_name(name, self._scope)
        column = self._scope[name]
        if column not in self.tensors:
            self.tensors[column] = self._make(column)
        return self.tensors[column]

    def warn_of_unordered(self, outputs: Sequence[Tensor], use: str) -> None:
        guessed = [x for x in self.tensors if not x.ordered]
        summed = [x for x in guessed if used_as_number(self.tensors[x], outputs)]
        for column in {column.variable: column for column in summed}.values():
            column.warn_if_unordered(use)

    def __contains__(self, name: object) -> bool:
        return name in self._scope

    def __iter__(self) -> Iterator[str]:
        return iter(self._scope)

    def __len__(self) -> int:
        return len(self._scope)


def used_as_number(positions: Tensor, outputs: Sequence[Tensor]) -> bool:
    """Whether level positions do more in a graph than index, or be compared for equality."""
    import pytensor.scalar as ps
    from pytensor.graph.traversal import ancestors
    from pytensor.tensor.elemwise import DimShuffle
    from pytensor.tensor.shape import Shape, SpecifyShape

    nodes = {variable.owner for variable in ancestors(outputs) if variable.owner}
    copies = [positions]
    for copy in copies:
        for node in (node for node in nodes if copy in node.inputs):
            op = getattr(node.op, "scalar_op", node.op)
            indexes = "AdvancedSubtensor" in type(op).__name__ and copy is not node.inputs[0]
            if isinstance(op, ps.Cast | DimShuffle | SpecifyShape):
                copies.append(node.outputs[0])
            elif not (indexes or isinstance(op, ps.EQ | ps.NEQ | Shape)):
                return True
    return False
