"""Networks built from the layers."""

from ._ogsnet import OGSNet

__all__ = ["OGSNet"]
