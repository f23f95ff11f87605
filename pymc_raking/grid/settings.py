"""The user's choices about the grid."""

from dataclasses import KW_ONLY, dataclass

from pymc_raking.errors import DataError, is_real, require_choice, require_count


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
