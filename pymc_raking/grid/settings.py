"""The user's choices about the grid, and how large it would be before anything is allocated."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from math import prod

from pymc_raking import thresholds
from pymc_raking.errors import DataError, is_real, require_choice, require_count
from pymc_raking.survey.columns import INVARIANT, Column
from pymc_raking.survey.data import Rows, SurveyData, group_rows


@dataclass(frozen=True)
class Grid:
    """How continuous variables are integrated. Discrete ones are always enumerated.

    Parameters
    ----------
    method : {"auto", "quadrature", "sobol", "random"}
        ``"auto"`` is quadrature for up to three continuous variables a wave, and scrambled Sobol
        points for more. ``"random"`` is the paper's importance grid.
    nodes : int, optional
        Nodes per variable (quadrature) or per wave (otherwise). By default the grid refines itself.
    tolerance : float
        The grid error to accept, as a share of the standard error. More brings a warning.
    max_cells : int
        The largest grid to build.
    random_seed : int
        Fixes the Sobol or random points.

    Examples
    --------
    >>> pr.Grid("random", nodes=1000).nodes
    1000
    """

    method: str = "auto"
    _: KW_ONLY
    nodes: int | None = None
    tolerance: float = 0.01
    max_cells: int = 5_000_000
    random_seed: int = 0

    def __post_init__(self) -> None:
        require_choice("method", self.method, ("auto", "quadrature", "sobol", "random"))
        require_count("max_cells", self.max_cells)
        require_count("random_seed", self.random_seed, 0)
        if self.nodes is not None:
            require_count("nodes", self.nodes, 4)
        if not (is_real(self.tolerance) and self.tolerance > 0):
            raise DataError(f"tolerance must be a positive number, not {self.tolerance!r}.")


def require_room(survey: SurveyData, grid: Grid, cells: int) -> None:
    if cells > grid.max_cells:
        columns = survey.columns.values()
        kinds = {x.variable: f"{x.size} levels" if x.discrete else "continuous" for x in columns}
        raise DataError(
            f"The grid needs at least {cells:,} cells, and the limit is {grid.max_cells:,} "
            f"({', '.join(f'{name}: {kind}' for name, kind in kinds.items())}). Use "
            "density=Empirical() without a grid, use fewer variables or levels, or pass "
            "grid=Grid(max_cells=...) at about 200 bytes a cell."
        )


def levels(columns: Sequence[Column]) -> int:
    """The number of combinations of the discrete columns' levels."""
    return prod(column.size or 1 for column in columns)


def _usual_nodes(columns: Sequence[Column], each: int, scattered: int) -> int:
    continuous = sum(not column.discrete for column in columns)
    return levels(columns) * (each**continuous if continuous <= 3 else scattered)


def usual_cells(survey: SurveyData) -> tuple[int, int]:
    """The invariants' nodes, and the cells for each, on the first product grid worth having."""
    each = (
        thresholds.USUAL_NODES if len(survey.waves) == 2 else thresholds.USUAL_NODES_WITH_MORE_WAVES
    )
    by_wave = (_usual_nodes(group, each, 256) for group in survey.groups[1:])
    return _usual_nodes(survey.in_waves(INVARIANT), 3, 32), prod(by_wave)


def count_patterns(survey: SurveyData, rows: Rows) -> int:
    """The number of distinct combinations of the invariant variables among some rows."""
    return len(group_rows(rows.values[x.name] for x in survey.in_waves(INVARIANT))[1])


def prefers_rows(survey: SurveyData, rows: Rows, grid: Grid) -> bool:
    """Whether the invariants' product grid is too large, and these rows would make a smaller."""
    nodes, cells_each = usual_cells(survey)
    cells = nodes * cells_each
    wasteful = nodes > survey.count[rows.index].sum() and cells > thresholds.SMALL_PRODUCT_GRID
    return bool(wasteful or cells > grid.max_cells) and count_patterns(survey, rows) < nodes
