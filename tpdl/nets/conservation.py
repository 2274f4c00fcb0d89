"""Making a fine field keep the mean of each coarse cell."""

from dataclasses import dataclass

import torch
from torch import Tensor

# Added before a rescaling, so that a cell predicted wholly dry takes its rain evenly.
_TRACE = 1e-6


@dataclass(frozen=True)
class CoarseCells:
    """The coarse cells over a batch of fine tiles.

    A fine cell belongs to the coarse cell that holds its centre.

    Attributes:
        means: `(b, H, W)`, the values to keep; NaN where there is none.
        rows: `(b, h, H)`, one where the fine row lies in the coarse row.
        columns: `(b, w, W)`, likewise.
        area: `(b, h, w)`, the fine cells' relative areas.
    """

    means: Tensor
    rows: Tensor
    columns: Tensor
    area: Tensor

    def gather(self, fine: Tensor) -> Tensor:
        return self.rows.mT @ fine @ self.columns

    def spread(self, coarse: Tensor) -> Tensor:
        return self.rows @ coarse @ self.columns.mT


def conserve(field: Tensor, valid: Tensor, cells: CoarseCells, by_ratio: bool) -> Tensor:
    """Rescale or shift `field` `(b, h, w)` so its area mean over valid cells is the coarse value.

    Fine cells under no coarse value stay as they are.
    """
    weight = cells.area * valid
    total = cells.gather(weight)
    known = (total > 0) & cells.means.isfinite()
    wanted, total = cells.means.nan_to_num(), torch.where(known, total, 1)
    safe = torch.where(valid, field, 0)
    if by_ratio:
        mean = cells.gather(weight * safe) / total + _TRACE
        scaled = (field + _TRACE) * cells.spread(torch.where(known, wanted / mean, 0))
        return torch.where(cells.spread(known.to(field.dtype)) > 0, scaled, field)
    mean = cells.gather(weight * safe) / total
    return field + cells.spread(torch.where(known, wanted - mean, 0))
