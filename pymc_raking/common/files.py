"""Write a file so that an interruption leaves the old one whole."""

import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pymc_raking.errors import DataError

FilePath = str | os.PathLike[str]
#: Texts are matched too, so that a word inside one is passed over.
_CONSTANTS = re.compile(r'"(?:\\.|[^"\\])*"|NaN|Infinity')


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which takes its place once the block has finished."""
    target = Path(path).expanduser().resolve()
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex}.part")
    try:
        scratch.touch()
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.is_file():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        reason = error.strerror or error
        raise DataError(
            f"Cannot write {path}: {reason}. Check the folder and free space."
        ) from error
    finally:
        if scratch.exists():
            scratch.unlink()


def to_json(value: Any, **options: Any) -> str:
    """Strict JSON, in which NaN is null and infinity a number that is read as infinite."""
    spelled = {"NaN": "null", "Infinity": "1e999"}
    return _CONSTANTS.sub(lambda x: spelled.get(x[0], x[0]), json.dumps(value, **options))
