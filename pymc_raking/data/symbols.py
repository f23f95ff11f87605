"""The columns as a user's PyTensor code sees them."""

from collections.abc import Callable, Iterator, Mapping

from pymc_raking._types import Tensor
from pymc_raking.data.formulas import unknown_name
from pymc_raking.data.sample import Column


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

    def __contains__(self, name: object) -> bool:
        return name in self._scope

    def __iter__(self) -> Iterator[str]:
        return iter(self._scope)

    def __len__(self) -> int:
        return len(self._scope)
