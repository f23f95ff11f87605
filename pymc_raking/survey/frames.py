"""The stayers as the DataFrames that a user's own code gets: wide, or long."""

import numpy as np
import pandas as pd

from pymc_raking.survey.data import Cells, SurveyData, respondents


def frame_of(cells: Cells) -> pd.DataFrame:
    """Cells as a frame in the user's labels, which keep any order that they have."""
    frame = cells.frame(np.arange(cells.shape[0]))
    ranked = [x.name for x in cells.columns.values() if x.ordered and not x.numeric]
    return frame.assign(**{name: frame[name].cat.as_ordered() for name in ranked})


def stayers_frame(survey: SurveyData) -> pd.DataFrame:
    """A row for each stayer, by unit. Categoricals of numbers are still plain numbers."""
    assert survey.ids is not None
    return frame_of(respondents(survey)).set_axis(survey.ids[survey.stayers.index])


def declared_categoricals(survey: SurveyData) -> dict[str, pd.CategoricalDtype]:
    """The type of each column of numbers that the user made a categorical."""
    return {
        name: pd.CategoricalDtype(list(column.labels), ordered=True)
        for name, column in survey.columns.items()
        if column.categorical
    }


def as_long(wide: pd.DataFrame, survey: SurveyData) -> pd.DataFrame:
    """A row for each unit and wave, unit after unit. What a wave did not ask is missing there."""
    by_wave = [
        pd.DataFrame({name: wide[x.name].array for name, x in survey.named_in(wave).items()})
        for wave in survey.waves
    ]
    categoricals = {
        name: dtype
        for frame in by_wave
        for name, dtype in frame.dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype)
    }
    answers = pd.concat(by_wave).astype(categoricals).sort_index(kind="stable")

    def unused(name: str) -> str:
        return unused(f"{name}_") if name in answers else name

    *unit, wave = map(unused, survey.key_names)
    ids = wide.index.repeat(len(by_wave))
    keys = {name: ids.get_level_values(level) for level, name in enumerate(unit)}
    labels = pd.Index(survey.wave_labels[: len(by_wave)], tupleize_cols=False)
    if pd.api.types.is_string_dtype(labels.dtype):
        labels = pd.CategoricalIndex(labels, labels, ordered=True)
    keys[wave] = labels[np.tile(np.arange(len(by_wave)), len(wide))]
    return pd.DataFrame(keys).join(answers.reset_index(drop=True))
