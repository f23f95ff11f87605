"""Labelled data and files that several tests read."""

import numpy as np

import pymc_raking as pr
from tests.helpers import from_counts

STAYERS = 50 + 150 * np.eye(3, dtype=int)


def coded(stayers=STAYERS, dropouts=(0, 0, 0), fresh=(100, 100, 100), codes=(1, 2, 3)):
    """By default raking changes nothing, so the stayers' shares are the answers."""
    return from_counts(stayers, dropouts, fresh, labels=codes)


def separately(data):
    first, later = (data[data["wave"] == wave] for wave in (1, 2))
    stays = later["id"].isin(first["id"])
    return first, later[stays], later[~stays]


def read(tmp_path, content, name="data.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return pr.read_table(tmp_path / name, **options)
