"""A residual CNN, after the ERA5_CNN of Jiang et al. (2021), whose layers are not published."""

from torch import nn

from tpdl.models.network import Network, NetworkSettings
from tpdl.nets.cnn import residual_trunk


class Cnn(Network):
    settings_type = NetworkSettings

    def trunk(self, width: int) -> nn.Module:
        return residual_trunk(width, self.settings.depth, self.settings.dropout)


MODEL = Cnn
