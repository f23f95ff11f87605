"""Read each unit's weight, cluster, stratum and replicate weights, and check them.

Replicate weights become factors on the base weight, whether they came as weights or as multipliers.
`DesignColumns` then makes the `Design` of any set of units.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError, is_real, listing, warn
from pymc_raking.files.frames import as_ids
from pymc_raking.reading.matching import Matched
from pymc_raking.reading.participation import Participation
from pymc_raking.reading.roles import Roles
from pymc_raking.reading.variables import warn_of_respelled_labels
from pymc_raking.survey.design import Design, ReplicateDesign
from pymc_raking.survey.sources import Newcomers

#: A Hadamard matrix has one constant column. A jackknife, or a blend of designs, may have many.
_MAY_BE_IDLE = {"BRR": 0, "Fay": 0, "bootstrap": 0, "successive-difference": 1, "ACS": 1}


def as_factors(columns: Mapping[str, Array], weight: Array, cohort: Array, kind: str) -> Array:
    """Replicate weights over the base weight; NaN without one. Each sample is read alone."""
    names, given = np.array(list(columns), object), np.column_stack(list(columns.values()))
    factors = np.full(given.shape, np.nan)
    for wave in np.unique(cohort[weight > 0]):
        members, where = (cohort == wave) & (weight > 0), Newcomers(wave).description
        replicates, base = given[members], weight[members]
        _require_like_the_others(replicates, names, where)
        factors[members] = replicates = (
            replicates if _are_multipliers(replicates, base) else replicates / base[:, None]
        )
        _require_in_proportion(replicates, where)
        _warn_of_idle(replicates, names, where, kind)
    return factors


def _variation(values: Array) -> float:
    return float(values.std() / (abs(values.mean()) or 1))


def _are_multipliers(given: Array, weight: Array) -> bool:
    """Whether columns average about one, and do not follow the weight as weights would."""
    least, most = thresholds.MEAN_MULTIPLIER
    means = given.mean(axis=1)
    if not least < means.mean() < most or _variation(means) >= _variation(means / weight):
        return False
    # Weights that hardly vary can seem not to be followed, but dividing by them leaves few values.
    as_given, divided = (np.unique(x[:, 0].round(5)) for x in (given, given / weight[:, None]))
    return len(as_given) <= len(divided)


def _require_like_the_others(given: Array, names: Array, where: str) -> None:
    """Refuse a column with an odd total: a pattern easily catches a flag or an id."""
    totals = given.sum(axis=0)
    usual, reach = np.median(totals), thresholds.REPLICATE_TOTALS
    if (odd := (totals < usual / reach) | (totals > usual * reach) | (totals <= 0)).any():
        raise DataError(
            f"{listing(names[odd])} cannot be a replicate weight: its total in {where} is "
            f"{totals[odd][0]:.4g}, and a usual one is {usual:.4g}. Leave it out of the replicates."
        )


def _require_in_proportion(factors: Array, where: str) -> None:
    means = factors.mean(axis=1)
    if (negative := (means < 0).sum()) or (factors < 0).mean() > thresholds.NEGATIVE_REPLICATES:
        raise DataError(
            f"{(factors < 0).sum()} replicate weights of {where} are negative, and for {negative} "
            "units so is their mean. If those are codes for 'missing', fill in the real weights."
        )
    noise = np.sqrt(factors.var(axis=1).mean() / factors.shape[1])
    if not means.std() < thresholds.REPLICATE_MISMATCH * means.mean() + 1.5 * noise:
        raise DataError(
            f"On average the replicate weights of {where} are neither in proportion to the weight, "
            "nor multipliers of it. Pass the weight= that they replicate."
        )


def _warn_of_idle(factors: Array, names: Array, where: str, kind: str) -> None:
    """Warn of columns that merely repeat a sample's weight."""
    idle = factors.std(axis=0) <= thresholds.IDLE_REPLICATE * np.abs(factors.mean(axis=0))
    if idle.all():
        warn(
            f"The replicate weights of {where} only repeat its weight, so its sampling variance "
            "is left out and standard errors are too small. Give it replicates of its own, or "
            "pass cluster= and stratum= in place of replicates=."
        )
    elif idle.sum() > _MAY_BE_IDLE.get(kind, np.inf):
        warn(
            f"{listing(names[idle])} only repeats the weight of {where}, and makes standard errors "
            "too small. Leave it out of the replicates, or give that sample its own there."
        )


def _numbers(values: pd.Series) -> Array:
    if not pd.api.types.is_float_dtype(values.dtype):
        values = pd.to_numeric(values.astype(object), errors="coerce")
    return values.to_numpy(float, na_value=np.nan)


class ImputationRows(NamedTuple):
    """The rows of one imputation, or of the only data. Each has design columns of its own."""

    matched: Matched
    position: int
    who: Participation
    roles: Roles

    @property
    def needed(self) -> Array:
        return np.asarray(self.who.used(self.roles.weights_for_skipping).any(axis=0))

    def first_values(self, name: str, quiet: bool) -> pd.Series:
        return self.matched.values(name, self.matched.first_filled(name, self.position, quiet))

    def weights(self, name: str, advice: str, least: float = 0.0) -> Array:
        """A weight from each unit's first interview. Its later rows may be blank."""
        matched, needed, rows = self.matched, self.needed, self.matched.rows[self.position]
        by_row = np.r_[_numbers(matched.column(name)), np.nan]
        invalid = np.r_[matched.column(name).notna(), False] & ~np.isfinite(by_row)
        weight = by_row[matched.entry_rows(self.position)]
        bad = needed & (np.isnan(weight) | invalid[rows].any(axis=0))
        bad |= (by_row[rows] < least).any(axis=0)
        if bad.any():
            where = " and ".join(Newcomers(x).description for x in np.unique(matched.first[bad]))
            fault = "negative, missing" if least == 0 else "missing"
            raise DataError(
                f"The weight {name!r} is {fault} or not a number for {bad.sum()} units of {where}, "
                f"such as {listing(matched.ids[bad], 3)}. {advice}"
            )
        return weight


def base_weights(imputation: ImputationRows) -> Array:
    if (name := imputation.roles.weight) is None:
        return np.ones(len(imputation.who.first))
    doubt = _longitudinal(
        name, ~(_numbers(imputation.first_values(name, quiet=True)) > 0), imputation.who
    )
    weight = imputation.weights(
        name, doubt or "Give each unit's first row its base sampling weight."
    )
    imputation.first_values(name, quiet=False)  # now that they are valid, warn of any that differ
    if doubt:
        warn(doubt)
    return weight


def _longitudinal(name: str, lacking: Array, who: Participation) -> str:
    """Why a weight seems to exist only for those who stayed, if it does."""
    for wave in who.waves[1:]:
        due = (who.first == 1) & (who.last >= wave - 1) & (who.left > wave)
        gone, stayed = lacking[due & (who.last_asked < wave)], lacking[due & (who.last >= wave)]
        if (
            len(gone) >= thresholds.FEW_DROPOUTS
            and len(stayed)
            and gone.mean() > max(thresholds.UNWEIGHTED_DROPOUTS, 2 * stayed.mean())
        ):
            return (
                f"{name!r} is zero or missing for {gone.mean():.0%} of those who drop out in wave "
                f"{wave}, so it looks like a longitudinal weight. That removes them from wave 1, "
                "and their attrition is not corrected. Use the first wave's base weight."
            )
    return ""


@dataclass(frozen=True)
class DesignColumns:
    """The design's columns, each with a value for every unit."""

    cluster: pd.Series | None
    stratum: pd.Series | None
    fpc: Array | None
    #: Replicate weights over the base weight, with a column for each replicate.
    factors: Array | None
    roles: Roles

    @classmethod
    def read(cls, imputation: ImputationRows, weight: Array) -> "DesignColumns":
        roles, factors = imputation.roles, None
        cluster, stratum = (
            None if name is None else _labels(imputation, name)
            for name in (roles.cluster, roles.stratum)
        )
        fpc = None
        if is_real(roles.fpc):
            fpc = np.full(len(weight), float(roles.fpc))
        elif isinstance(roles.fpc, str):
            fpc = _numbers(_per_unit(imputation, roles.fpc))
        if roles.replicates:
            advice = "Give each unit's first row all of its replicate weights."
            columns = {
                x: imputation.weights(x, advice, least=-np.inf) for x in roles.replicate_columns
            }
            weight = np.where(imputation.needed, weight, 0)
            factors = as_factors(columns, weight, imputation.who.first, roles.replicates._type)
        return cls(cluster, stratum, fpc, factors, roles)

    def design(self, drawn: Array, kept: Array, cohort: Array) -> Design:
        """The design of the `kept` units, out of all that were `drawn`."""
        if (replicates := self.roles.replicates) and self.factors is not None:
            names = self.roles.replicate_columns
            return ReplicateDesign.from_factors(self.factors[kept], cohort[kept], replicates, names)
        given = [x.notna().to_numpy() for x in (self.cluster, self.stratum) if x is not None]
        drawn = drawn & np.all(given, axis=0)
        # A cluster counts towards the variance even if none of its units is usable.
        placed = kept if self.cluster is None else drawn
        stratum, fraction = self.stratum, None
        if self.fpc is not None:
            stratum = pd.Series("all", range(len(drawn))) if stratum is None else stratum
            if self.cluster is None:  # each sample was drawn from the population on its own
                stratum = stratum.astype(str) + ", wave " + pd.Series(cohort).astype(str)
            fraction = _fractions(self.fpc, stratum, self.cluster, drawn)[placed[drawn]]
        cluster, stratum = (None if x is None else x[placed] for x in (self.cluster, stratum))
        design = Design.from_labels(
            int(placed.sum()), cluster, stratum, self.roles.lonely_stratum, fraction
        )
        return design.take(kept[placed])


def _per_unit(imputation: ImputationRows, name: str) -> pd.Series:
    values = imputation.first_values(name, quiet=name in imputation.roles.invariant)
    if (lacking := imputation.needed & values.isna().to_numpy()).any():
        raise DataError(
            f"{name!r} is missing for {lacking.sum()} units, such as "
            f"{listing(imputation.matched.ids[lacking], 3)}. Fill it in, or drop those units."
        )
    return values


def _labels(imputation: ImputationRows, name: str) -> pd.Series:
    labels, fresh = _per_unit(imputation, name), imputation.matched.first > 1
    in_panel, in_fresh = (as_ids(labels[rows].dropna()).unique() for rows in (~fresh, fresh))
    warn_of_respelled_labels(name, in_panel, in_fresh)
    return labels


def _fractions(fpc: Array, stratum: pd.Series, cluster: pd.Series | None, drawn: Array) -> Array:
    """For each drawn unit, the share of its stratum's sampling units that were drawn."""
    strata, labels = pd.factorize(stratum[drawn])
    by_stratum = pd.Series(fpc[drawn]).groupby(strata)
    values = by_stratum.first().to_numpy()
    sizes = np.bincount(strata)
    if cluster is not None:
        sizes = pd.Series(pd.factorize(cluster[drawn])[0]).groupby(strata).nunique().to_numpy()
    fractions = sizes / np.where(values > 0, values, np.nan) if (values > 1).any() else values
    bad = (by_stratum.nunique().to_numpy() > 1) | ~((fractions >= 0) & (fractions <= 1))
    if bad.any() or (fractions == 1).all():
        where = listing(labels[bad] if bad.any() else labels)
        raise DataError(
            f"fpc= does not fit stratum {where}. Give one number a stratum: the population's "
            "count of sampling units (clusters, if there are any), which must exceed the sample's, "
            "or else the share that was drawn."
        )
    return fractions[strata]
