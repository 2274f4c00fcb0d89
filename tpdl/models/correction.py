"""How a network's output corrects the delta baseline."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from tpdl.data.tiles import Tiles
from tpdl.quantities import QUANTITIES

# The network can multiply or divide rain by at most e to this power.
_MAX_LOG_FACTOR = 3.0


def output_channels(targets: Sequence[str]) -> int:
    """A shift for each target, then a log factor for each multiplicative one."""
    return len(targets) + sum(QUANTITIES[target].multiplicative for target in targets)


def corrected(net: nn.Module, tiles: Tiles, targets: Sequence[str]) -> Tensor:
    """Targets `(b, k, h, w)` in physical units, before bounds and conservation.

    A factor suits rain, whose error grows with its amount; the shift lets it rain where the
    background is dry. An output of zero leaves the baseline as it is.
    """
    output = net(tiles.inputs)
    log_factors = iter(output[:, len(targets) :].unbind(1))
    fields = []
    with torch.autocast(output.device.type, enabled=False):
        for k, target in enumerate(targets):
            field = tiles.first_guess[:, k]
            if QUANTITIES[target].multiplicative:
                field = (
                    field * (_MAX_LOG_FACTOR * (next(log_factors) / _MAX_LOG_FACTOR).tanh()).exp()
                )
            fields.append(field + tiles.error[:, k] * output[:, k])
    return torch.stack(fields, dim=1)
