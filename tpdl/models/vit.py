"""The backbone of `afno` with self-attention as its mixer."""

from functools import partial

from pydantic import Field
from torch import nn

from tpdl.errors import TpdlError
from tpdl.models.network import Network, NetworkSettings
from tpdl.nets.transformer import AttentionMixer, Transformer


class VitSettings(NetworkSettings):
    depth: int = Field(2, ge=1)
    heads: int = Field(2, ge=1)


class Vit(Network):
    settings_type = VitSettings
    settings: VitSettings

    def trunk(self, width: int) -> nn.Module:
        s = self.settings
        if width % s.heads:
            raise TpdlError(f"model.width ({width}) must be a multiple of model.heads ({s.heads}).")
        return Transformer(width, s.depth, partial(AttentionMixer, width, s.heads), s.dropout)


MODEL = Vit
