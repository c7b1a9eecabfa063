"""The best that the results themselves can say about the bias of each estimate."""

import pandas as pd

from sensdask.analysis.cells import column, flag, is_unbiased, most_precise, problem_labels
from sensdask.analysis.references import difference_from

AT_ZERO = "tau->0"


def estimate_bias(cells: pd.DataFrame, labels: list[str], fits: pd.DataFrame) -> pd.DataFrame:
    """Per cell: `bias`, `bias_stderr`, `reliable`, and what it was measured `against`.

    An unbiased method comes first, as it assumes no order and sees the bias from h too. The
    extrapolated `fits` stand in where there is none, or only an unreliable one.
    """
    unbiased = is_unbiased(cells)
    reference = most_precise(cells, cells[unbiased], problem_labels(labels))
    compared = difference_from(cells, reference).assign(against=column(reference, "method"))
    extrapolated = fits.assign(against=AT_ZERO, reliable=fits.reliable & flag(cells, "reliable"))
    use_fit = compared.bias.isna() | (extrapolated.reliable & ~compared.reliable)
    found = pd.concat([compared[~use_fit], extrapolated.loc[use_fit, compared.columns]])
    return found[found.bias.notna() & ~unbiased[found.index]].reindex(cells.index)
