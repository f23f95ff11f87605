"""Keep one column that a library cannot convert from making a whole file unreadable."""

from collections.abc import Callable, Sequence

import pandas as pd

from pymc_raking.errors import first_line, warn

#: Reads the named columns.
Read = Callable[[Sequence[str]], pd.DataFrame]


def read_around_bad_columns(
    file_name: str, names: Sequence[str], read: Read, read_raw: Read
) -> pd.DataFrame:
    """All columns, of a file that `read` failed on. `read_raw` leaves dates as numbers."""
    troubles: list[str] = []

    def by_halves(own: Sequence[str]) -> list[pd.DataFrame]:
        try:
            return [read(own)]
        except (ValueError, OverflowError) as error:
            if len(own) > 1:
                return by_halves(own[: len(own) // 2]) + by_halves(own[len(own) // 2 :])
            reason = first_line(error)
        try:
            column = read_raw(own)
        except (ValueError, OverflowError):
            troubles.append(f"{own[0]!r} is left out, because it cannot be read ({reason})")
            return []
        troubles.append(f"{own[0]!r} stays numbers, because some date is impossible ({reason})")
        return [column]

    frame = pd.concat(by_halves(names), axis=1)
    warn(f"In {file_name}, column {'; '.join(troubles)}. The other columns are not affected.")
    return frame
