"""Recognise a graph that was built before, so that its function is built only once.

A user's model may hold numbers from the data, so only the graph itself can tell.
"""

from collections.abc import Callable, Hashable, Sequence
from hashlib import sha256
from typing import Any, TypeVar

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs, toposort

from pymc_raking.common.types import Tensor
from pymc_raking.running.threads import building_graphs

Built = TypeVar("Built")
_MOST_KEPT = 128
#: A kept function keeps its constants alive, and the data of its shared inputs.
_MOST_BYTES = 2**20

_kept: dict[Hashable, Any] = {}


def shared_in(graphs: Sequence[Tensor]) -> list[Tensor]:
    return [x for x in graph_inputs(graphs) if isinstance(x, SharedVariable)]


@building_graphs()
def reused(
    inputs: Sequence[Tensor],
    outputs: Sequence[Tensor],
    settings: Hashable,
    build: Callable[[], Built],
) -> Built:
    """What `build` gave for an equal graph under equal settings, or else what it gives now."""
    try:
        hash(key := (_fingerprint(inputs, outputs), settings))
    except TypeError:
        return build()
    _kept[key] = built = _kept.pop(key) if key in _kept else build()
    if len(_kept) > _MOST_KEPT:
        del _kept[next(iter(_kept))]
    return built


def _fingerprint(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Hashable:
    """Equal for graphs that compute the same. A `TypeError` if the graph is not worth keeping."""
    labels: dict[Tensor, Hashable] = {x: (k, x.type) for k, x in enumerate(inputs)}
    size = sum(np.asarray(x.get_value(borrow=True)).nbytes for x in shared_in(inputs))
    for leaf in (x for x in graph_inputs(outputs, inputs) if x not in labels):
        if not isinstance(leaf, Constant):
            raise TypeError("The graph has state of its own.")
        if isinstance(leaf.data, np.ndarray):
            size += leaf.data.nbytes
            labels[leaf] = leaf.type, leaf.data.shape, sha256(leaf.data.tobytes()).digest()
        else:
            labels[leaf] = leaf.signature()
    if size > _MOST_BYTES:
        raise TypeError("The graph holds too much data.")
    steps: list[Hashable] = [x.type for x in inputs]
    for node in toposort(outputs, inputs):
        steps.append((node.op, *(labels[x] for x in node.inputs), *(x.type for x in node.outputs)))
        labels |= {x: (len(steps), k) for k, x in enumerate(node.outputs)}
    return tuple(steps), tuple(labels[x] for x in outputs)
