"""Define the steps `find_chirps` and `remove_chirps`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr, model_validator

from frft_dask.chirps import analysis
from frft_dask.chirps.options import FFTS_OF_A_SCAN, MAX_CHIRPS, Search
from frft_dask.chirps.results import record_dtype
from frft_dask.chirps.sought import SoundLimits
from frft_dask.common.dtypes import Array, complex_dtype, float_dtype
from frft_dask.common.errors import InputError
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Axis, Flow, Needs
from frft_dask.workflow.dataflow.matching import part_of_an_image
from frft_dask.workflow.language.validation import AnyCase, AxisName, Location, Name, Number, Positive, Whole
from frft_dask.workflow.steps.auxiliary_files import LARGEST_IMAGE, AuxiliaryFile
from frft_dask.workflow.steps.sharing import SharingStep
from frft_dask.workflow.steps.tables import SpacingOption, field_units, sample_spacing, table_outputs, write_table

# These figures for the memory of the search in images were measured.
_COPIES_OF_AN_IMAGE = 2  # These are in the image's own type.
_BYTES_OF_A_SCAN = 23  # The scan takes this for each pixel, in single precision.
_BYTES_OF_A_FIELD = 6  # So many of those bytes stay allocated for a bright field.
_COPIES_FOR_A_NOTCH = 2  # These are complex copies of the image.
# These two count complex copies of the pixels that one fit takes.
_COPIES_FOR_A_CHANNEL = 3
_COPIES_FOR_A_FIT = 20
_MOST_FITTED_PIXELS = 640**2

_FFTS_OF_A_SHARED_SEARCH = 2000
# For each sample, a joint fit holds three complex copies of 64 atoms, or of 256 atoms in a curved search.
_BYTES_OF_A_STRAIGHT_JOINT_FIT = 3 * 16 * 64
_BYTES_OF_A_CURVED_JOINT_FIT = 3 * 16 * 256
_LONGEST_JOINT_FIT = 4096

Time = float | str


def _bright_pixels(image: Array) -> Array:
    """Return where a mask image is over half as bright as its brightest pixel.

    That threshold ignores the ringing that JPEG leaves at an edge.
    """
    brightness = np.nan_to_num(np.abs(image.astype(float_dtype(image.dtype))))
    if brightness.ndim == 3 and len(brightness) in (2, 4):  # The last channel is the opacity.
        brightness = brightness[:-1] * brightness[-1]
    brightness = brightness.max(axis=tuple(range(brightness.ndim - 2)))
    if not brightness.any():
        raise InputError("The mask is black all over, so no pixel would count. Make it bright where they do.")
    return brightness > brightness.max() / 2


class FindChirps(SharingStep):
    """This step writes the chirps of each signal or image as a table, and passes on its input."""

    keeps_data: ClassVar[bool] = True

    name: Name = "chirps"
    """The name of the table that the step writes."""
    max_chirps: Annotated[Whole, Field(ge=1, le=MAX_CHIRPS)] = 1
    """The most chirps to report for one signal or image. The search stops sooner when only noise is left."""
    search: Annotated[Literal["fast", "exhaustive", "screened"], AnyCase] = "fast"
    """The kind of search. The default is screened if duration or gap is given without shared, and else fast."""
    false_alarm: Annotated[Number, Field(gt=0, lt=1)] = 1e-3
    """The chance that one signal or image of noise alone yields a chirp."""
    rates: tuple[float | None, float | None] | None = None
    """Report only rates within [low, high]. Two equal ones mean a known rate, and an end that is null is open."""
    min_rate: Annotated[Number, Field(ge=0)] | None = 0.0
    """The least absolute rate to report."""
    curved: bool = False
    """Let a signal's frequency follow any smooth curve, and an image's phase have an x y term and higher ones."""
    band: tuple[Number | None, Number | None] | None = None
    """For signals: search, report and change only [low, high], in Hz. An end that is null is open."""
    duration: tuple[Time | None, Time | None] | None = None
    """For signals: report only sounds that last from low to high, in seconds or like 4ms. An end may be null."""
    gap: Time | None = None
    """For signals: parts that are less than this time apart count as one sound, and get one row."""
    min_snr_db: Number | None = None
    """Report, and remove, only chirps with at least this signal-to-noise ratio, in dB."""
    mask: Location | None = None
    """For images: a file that is bright at the pixels to search, or auto for a bright field in a dark surround."""
    shared: AxisName | None = None
    """A batch axis, such as receivers or colour, along which signals or images have the same chirps."""
    wavelength: Positive | None = None
    """For holograms: the wavelength, in the unit of the spacing. Each pattern then gets its particle's distance."""
    sample_rate: Positive | None = None
    """The sample rate in Hz, which overrides the input's for this step."""
    spacing: SpacingOption | None = None
    """The size of a pixel, as one number or [dy, dx]. It overrides the input's for this step."""
    _mask: AuxiliaryFile | None = PrivateAttr(None)

    def _removal_mode(self) -> str | None:
        """Return how the chirps are removed, or None if they are only reported."""
        return None

    def _is_cautious(self) -> bool | None:
        """Tell whether a pattern that is the scene itself stays in the image. It is None if nothing is removed."""
        return None

    def with_files(self, folder: Path) -> Self:
        if self.mask in (None, "auto"):
            return self
        file = AuxiliaryFile.read("mask", str(self.mask), folder, LARGEST_IMAGE)
        loaded = self.model_copy(update={"mask": file.location})
        loaded._mask = replace(file, values=_bright_pixels(file.values))
        return loaded

    def gives_orders(self) -> str:
        return self.name

    def content_digests(self) -> dict[str, Any]:
        return {"mask": self._mask.digest} if self._mask else {}

    def _pixel_options(self, flow: Flow) -> analysis.SearchContext:
        """Return the shared axis and whether the mask is automatic, after refusing options that do not suit `flow`."""
        for key in ("mask", "wavelength"):
            if not flow.images and getattr(self, key) is not None:
                raise InputError(f"{key} is for images. Leave it out, or give two axes in input.axes.")
        for key in ("band", "duration", "gap"):
            if flow.images and getattr(self, key) is not None:
                raise InputError(f"{key} is for signals. Leave it out, or give one axis in input.axes.")
        has_units = any(isinstance(time, str) for time in (*(self.duration or ()), self.gap))
        if has_units and not (self.sample_rate or flow.step_units[0] == "s"):
            raise InputError("duration and gap are times, and no sample rate is known. Set input.sample_rate.")
        return analysis.SearchContext(self.shared_axis(flow), self.mask == "auto")

    @model_validator(mode="before")
    @classmethod
    def _default_to_screened(cls, options: Any) -> Any:
        """Default to the screened search if `duration` or `gap` is given without `shared`."""
        if not isinstance(options, dict) or options.get("shared") is not None:
            return options
        if options.get("duration") is not None or options.get("gap") is not None:
            return {"search": "screened"} | options
        return options

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        self._search((1.0,))
        return self

    def _search(self, steps: tuple[float, ...]) -> Search:
        """Return the checked settings of the search, for samples that are `steps` apart."""
        limits = (self.false_alarm, self.rates, self.min_rate, self.curved, self.band)
        sought = SoundLimits.checked(self.duration, self.gap, self.min_snr_db)
        return Search.checked(steps, self.max_chirps, self.search, *limits, sought)

    def options(self, flow: Flow) -> Search:
        """Return the checked settings of the search for the signals or images of `flow`."""
        search = self._search(sample_spacing(flow, self.sample_rate, self.spacing))
        return search.for_rings(self.wavelength, self._is_cautious()) if flow.images else search

    def declare(self, flow: Flow) -> Needs:
        record = record_dtype(flow.images, self.options(flow))
        shared = self._pixel_options(flow).shared
        if self._mask:
            self._mask.as_items(flow.untiled())  # This refuses a mask of another shape.
        units = field_units(flow, self.sample_rate, self.spacing)
        outputs = table_outputs(self.name, record, flow, (Axis("chirp", self.max_chirps),), units)
        after = flow.with_orders(self.name)
        complex_bytes = flow.samples * complex_dtype(flow.dtype).itemsize
        exhaustive_cost = 8 * max(flow.item_shape) if self.search == "exhaustive" else 0
        needs = Needs(
            replace(after, dtype=float_dtype(flow.dtype)) if self._removal_mode() else after,
            outputs,
            cost=(100 + exhaustive_cost) * min(self.max_chirps, 3),
            item_bytes=complex_bytes if self._removal_mode() else 0,
            # A signal's search holds its lag spectra, running sums, and every chirp that it has fitted.
            tile_bytes=complex_bytes * (36 + 2 * self.max_chirps),
            tile_items=max(1, analysis.TILE_SAMPLES // flow.samples),
            scipy_ffts=flow.images or self._removal_mode() == "notch",
            kernel_ffts=True,
            plan_bytes=1500 * max(flow.item_shape) + (2 << 20 if exhaustive_cost else 0),
        )
        if not flow.images:
            analysis.check_signals(self.options(flow), flow.samples, flow.dtype.kind != "c", shared)
            return self._signal_needs(needs, flow, shared)
        return self._image_needs(needs, flow, shared)

    def _image_needs(self, needs: Needs, flow: Flow, shared: int | None) -> Needs:
        """Return `needs` with the memory and the work of a search in images."""
        float_size = float_dtype(flow.dtype).itemsize
        complex_size = complex_dtype(flow.dtype).itemsize
        copies = _COPIES_OF_AN_IMAGE if shared is None else _COPIES_OF_AN_IMAGE + 1
        mask_bytes = 2 if flow.has_gaps else 0
        scan_bytes = _BYTES_OF_A_SCAN
        if self._removal_mode() == "notch":
            scan_bytes += _COPIES_FOR_A_NOTCH * complex_size
        fitted_bytes = complex_size * min(flow.samples, _MOST_FITTED_PIXELS)
        # The fits come after the scan, and reuse its memory.
        freed_bytes = (_BYTES_OF_A_SCAN - _BYTES_OF_A_FIELD) * flow.samples
        extra_fit_bytes = max(0, _COPIES_FOR_A_FIT * fitted_bytes - freed_bytes)
        return replace(
            needs,
            item_bytes=flow.samples * (float_size + mask_bytes),
            tile_bytes=flow.samples * (copies * float_size + scan_bytes) + _COPIES_FOR_A_CHANNEL * fitted_bytes,
            tile_items=1 if shared is None else flow.batch[shared].size,
            scratch_bytes=extra_fit_bytes + (2 << 20),
            fft_work=FFTS_OF_A_SCAN * flow.samples,
            whole=() if shared is None else (shared,),
        )

    def _signal_needs(self, needs: Needs, flow: Flow, shared: int | None) -> Needs:
        """Return `needs` adjusted for a shared axis, for the screened search and for joint fits."""
        if shared is not None:
            needs = replace(needs, cost=_FFTS_OF_A_SHARED_SEARCH, tile_items=flow.batch[shared].size, whole=(shared,))
        if self.search == "screened":  # It holds only the short waves of its chirps, and no grids of rates.
            complex_bytes = flow.samples * complex_dtype(flow.dtype).itemsize
            needs = replace(needs, cost=100, tile_bytes=40 * complex_bytes, plan_bytes=400 * flow.samples + (32 << 20))
        may_be_joint = self._removal_mode() is not None and self.max_chirps > 1 and flow.samples <= _LONGEST_JOINT_FIT
        joint_fit_bytes = _BYTES_OF_A_CURVED_JOINT_FIT if self.curved else _BYTES_OF_A_STRAIGHT_JOINT_FIT
        return replace(needs, scratch_bytes=joint_fit_bytes * flow.samples if may_be_joint else 0)

    def apply(self, block: Block, flow: Flow) -> Array:
        # Frames are searched without their window: the fit has its own envelope, and amplitudes stay true.
        data = block.data
        mask = None
        if self._mask:
            mask = part_of_an_image(self._mask.as_items(flow.untiled())[0], flow, block.box)
        if flow.images and flow.has_gaps:
            mask = ~np.isneginf(data.real) & (True if mask is None else mask)
        search = self.options(flow)
        cleaned, records = analysis.analyse(
            data, mask, flow.last, search, self._removal_mode(), self._pixel_options(flow)
        )
        write_table(block, flow, self.name, records, search.steps)
        return block.data if cleaned is None else cleaned


class RemoveChirps(FindChirps):
    """This step writes the chirps of each signal or image as a table, and passes on the data without them."""

    keeps_data: ClassVar[bool] = False

    name: Name = "removed"
    mode: Annotated[Literal["subtract", "notch"], AnyCase] = "subtract"
    """subtract fits each chirp and subtracts it. notch transforms, flattens its peak, and transforms back."""
    min_rate: Annotated[Number, Field(ge=0)] | None = None
    """The least absolute rate to remove. By default, the least that can be told from a tone."""
    cautious: bool = True
    """For images: remove only what lies over the scene. A pattern that is the scene stays, and is listed."""

    def _removal_mode(self) -> str | None:
        return self.mode

    def _is_cautious(self) -> bool | None:
        return self.cautious
