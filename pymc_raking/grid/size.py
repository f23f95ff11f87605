"""How large a grid would be, before anything is fitted or allocated."""

from collections.abc import Sequence
from math import prod

from pymc_raking import thresholds
from pymc_raking.errors import DataError
from pymc_raking.grid.settings import Grid
from pymc_raking.survey.columns import INVARIANT, Column
from pymc_raking.survey.sample import Rows, Sample, group_rows


def require_room(sample: Sample, grid: Grid, cells: int) -> None:
    if cells > grid.max_cells:
        columns = sample.columns.values()
        kinds = {x.variable: f"{x.size} levels" if x.discrete else "continuous" for x in columns}
        raise DataError(
            f"The grid needs at least {cells:,} cells, and the limit is {grid.max_cells:,} "
            f"({', '.join(f'{name}: {kind}' for name, kind in kinds.items())}). Use "
            "density=Empirical() without a grid, use fewer variables or levels, or pass "
            "grid=Grid(max_cells=...) at about 200 bytes a cell."
        )


def levels(columns: Sequence[Column]) -> int:
    return prod(column.size or 1 for column in columns)


def _usual_nodes(columns: Sequence[Column], each: int, scattered: int) -> int:
    continuous = sum(not column.discrete for column in columns)
    return levels(columns) * (each**continuous if continuous <= 3 else scattered)


def usual_cells(sample: Sample) -> tuple[int, int]:
    """The invariants' nodes, and the cells for each, on the first product grid worth having."""
    each = (
        thresholds.USUAL_NODES if len(sample.waves) == 2 else thresholds.USUAL_NODES_WITH_MORE_WAVES
    )
    by_wave = (_usual_nodes(group, each, 256) for group in sample.groups[1:])
    return _usual_nodes(sample.in_waves(INVARIANT), 3, 32), prod(by_wave)


def count_patterns(sample: Sample, rows: Rows) -> int:
    return len(group_rows(rows.values[x.name] for x in sample.in_waves(INVARIANT))[1])


def prefers_rows(sample: Sample, rows: Rows, grid: Grid) -> bool:
    """Whether the invariants' product grid is too large, and these rows would make a smaller."""
    nodes, cells_each = usual_cells(sample)
    cells = nodes * cells_each
    wasteful = nodes > sample.count[rows.index].sum() and cells > thresholds.SMALL_PRODUCT_GRID
    return bool(wasteful or cells > grid.max_cells) and count_patterns(sample, rows) < nodes
