"""Define the base of the steps that can write the peaks of what they compute."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from frft_dask.sweeps.options import MAX_PEAKS, PeakLimits
from frft_dask.workflow.language.validation import Number, Positive, Whole
from frft_dask.workflow.steps.step import Step


class PeakStep(Step):
    """A peak step also writes a table of peaks, if its option `peaks` is given."""

    peaks: Annotated[Whole, Field(ge=1, le=MAX_PEAKS)] | None = None
    """Also write up to this many peaks of each signal or image, as a table."""
    separation: Positive | None = None
    """The least distance between two peaks: in Hz, in the unit of the spacing, or for compress in seconds."""
    min_snr_db: Number | None = None
    """The least SNR of a peak, in dB. By default, white noise reaches it in one signal or image of a hundred."""

    @model_validator(mode="after")
    def _check_peak_options(self) -> Self:
        if not self.peaks and (self.separation is not None or self.min_snr_db is not None):
            raise ValueError("separation and min_snr_db are for peaks. Also give peaks, the most to write.")
        return self

    def limits(self) -> PeakLimits:
        """Return the limits on the number, the separation and the SNR of the peaks."""
        return PeakLimits(self.peaks or 1, self.separation, self.min_snr_db)
