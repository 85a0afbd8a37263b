"""The fit as a `LightningModule`, for your own `Trainer`."""

from csqpt_torch._training.module import TomographyModule

__all__ = ["TomographyModule"]
