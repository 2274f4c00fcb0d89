"""TPHH's network: a vision transformer that mixes its tokens in Fourier space."""

from functools import partial

from pydantic import Field
from torch import nn

from tpdl.errors import TpdlError
from tpdl.models.network import Network, NetworkSettings
from tpdl.nets.afno import FourierMixer
from tpdl.nets.transformer import Transformer


class AfnoSettings(NetworkSettings):
    depth: int = Field(2, ge=1)
    groups: int = Field(4, ge=1)
    modes: float = Field(1.0, gt=0, le=1)
    sparsity: float = Field(0.01, ge=0)


class Afno(Network):
    settings_type = AfnoSettings
    settings: AfnoSettings

    def trunk(self, width: int) -> nn.Module:
        s = self.settings
        if width % s.groups:
            raise TpdlError(
                f"model.width ({width}) must be a multiple of model.groups ({s.groups})."
            )
        mixer = partial(FourierMixer, width, s.groups, s.modes, s.sparsity)
        return Transformer(width, s.depth, mixer, s.dropout)


MODEL = Afno
