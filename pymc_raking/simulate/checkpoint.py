"""A study's finished replications, one JSON line each, so that an interruption loses none."""

import json
from pathlib import Path
from typing import Any

from pymc_raking.common.files import FilePath, replacing, to_json
from pymc_raking.errors import DataError

FORMAT, FORMAT_VERSION = "pymc_raking study", 1


class Checkpoint:
    """Without a path, replications are kept in memory only."""

    def __init__(self, path: FilePath | None) -> None:
        self._path = None if path is None else Path(path).expanduser()
        self.settings: dict[str, Any] | None = None
        self.done: dict[int, Any] = {}
        self._whole_bytes = 0
        if self._path is not None and self._path.is_file() and self._path.stat().st_size:
            self._read(self._path)

    def _read(self, path: Path) -> None:
        whole = path.read_bytes().rpartition(b"\n")[0]  # the last line may have been cut short
        self._whole_bytes = len(whole) + 1
        try:
            header, *lines = map(json.loads, whole.splitlines())
            if header["format"] != FORMAT:
                raise ValueError
            newer = header["format_version"] > FORMAT_VERSION
            if not newer:
                self.settings, self.done = (
                    header["settings"],
                    {x["index"]: x["results"] for x in lines},
                )
        except (ValueError, KeyError, TypeError):
            raise DataError(
                f"{path} is damaged, or no study's checkpoint. Choose another path."
            ) from None
        if newer:
            raise DataError(f"{path} was written by a newer release. Upgrade pymc_raking.")

    def begin(self, settings: dict[str, Any]) -> None:
        """Start the file, or make sure that it belongs to this study."""
        if self._path is None:
            return
        if self.settings is None:
            header = {"format": FORMAT, "format_version": FORMAT_VERSION, "settings": settings}
            with replacing(self._path) as scratch:
                scratch.write_text(to_json(header) + "\n")
            return
        changed = [key for key, value in self.settings.items() if value != settings.get(key)]
        if changed:
            raise DataError(
                f"{self._path} belongs to a study with another {', '.join(changed)}. "
                "Restore the settings, or choose another path."
            )
        with self._path.open("rb+") as file:
            file.truncate(self._whole_bytes)

    def add(self, index: int, results: Any) -> None:
        self.done[index] = results
        if self._path is not None:
            with self._path.open("a") as file:
                file.write(to_json({"index": index, "results": results}) + "\n")
