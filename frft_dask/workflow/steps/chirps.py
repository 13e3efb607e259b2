"""The steps `find_chirps` and `remove_chirps`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr, model_validator

from frft_dask.chirps import analysis
from frft_dask.chirps.options import FFTS_OF_A_SCAN, MAX_CHIRPS, Search
from frft_dask.chirps.results import record_dtype
from frft_dask.chirps.sought import Sought
from frft_dask.common.dtypes import Array, complex_dtype, float_dtype
from frft_dask.common.errors import InputError
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Axis, Flow, Needs
from frft_dask.workflow.dataflow.matching import part_of_an_image
from frft_dask.workflow.language.validation import AnyCase, AxisName, Location, Name, Number, Positive, Whole
from frft_dask.workflow.steps.given_files import LARGEST_IMAGE, GivenFile
from frft_dask.workflow.steps.sharing import SharingStep
from frft_dask.workflow.steps.tables import SpacingOption, field_units, sample_steps, table_outputs, write_table

# The search in images, as measured. For each pixel: copies in its own type, and bytes in single precision, of which
# some stay for a bright field. Then complex copies: of the image for a notch, and of the pixels that one fit takes.
_COPIES_OF_AN_IMAGE, _BYTES_OF_A_SCAN, _BYTES_OF_A_FIELD = 2, 23, 6
_COPIES_FOR_A_NOTCH, _COPIES_FOR_A_CHANNEL, _COPIES_FOR_A_FIT = 2, 3, 20
_MOST_FITTED_PIXELS = 640**2
_FFTS_OF_A_LOOK = 2000
# For each sample of a straight and of a curved search: three complex copies of 64 atoms, or of 256.
_BYTES_OF_A_JOINT_FIT, _LONGEST_JOINT_FIT = (3 * 16 * 64, 3 * 16 * 256), 4096

Time = float | str


def _counting(image: Array) -> Array:
    """Where a mask is over half as bright as its brightest, which overlooks what JPEG does to an edge."""
    brightness = np.nan_to_num(np.abs(image.astype(float_dtype(image.dtype))))
    if brightness.ndim == 3 and len(brightness) in (2, 4):  # The last channel is the opacity.
        brightness = brightness[:-1] * brightness[-1]
    brightness = brightness.max(axis=tuple(range(brightness.ndim - 2)))
    if not brightness.any():
        raise InputError("The mask is black all over, so no pixel would count. Make it bright where they do.")
    return brightness > brightness.max() / 2


class FindChirps(SharingStep):
    """Writes the chirps of each signal or image, and passes on its input."""

    keeps_data: ClassVar[bool] = True

    name: Name = "chirps"
    max_chirps: Annotated[Whole, Field(ge=1, le=MAX_CHIRPS)] = 1
    search: Annotated[Literal["fast", "exhaustive", "screened"], AnyCase] = "fast"
    """By default screened where duration or gap is given without shared, and otherwise fast."""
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
    """For signals: parts that are less than this apart are one sound, and have one row."""
    min_snr_db: Number | None = None
    """Report, and remove, only what has this SNR."""
    mask: Location | None = None
    """For images: a file that is bright where pixels count, or auto for a bright field in a dark surround."""
    shared: AxisName | None = None
    """A batch axis, such as receivers or colour, along which signals or images have the same chirps."""
    wavelength: Positive | None = None
    """For holograms, in the unit of the spacing: each pattern then gets its particle's distance."""
    sample_rate: Positive | None = None
    """In place of the input's, for this step."""
    spacing: SpacingOption | None = None
    """In place of the input's, for this step."""
    _mask: GivenFile | None = PrivateAttr(None)

    def _mode(self) -> str | None:
        return None

    def _is_cautious(self) -> bool | None:
        return None

    def with_files(self, folder: Path) -> Self:
        if self.mask in (None, "auto"):
            return self
        file = GivenFile.read("mask", str(self.mask), folder, LARGEST_IMAGE)
        loaded = self.model_copy(update={"mask": file.location})
        loaded._mask = replace(file, values=_counting(file.values))
        return loaded

    def gives_orders(self) -> str:
        return self.name

    def known_by_content(self) -> dict[str, Any]:
        return {"mask": self._mask.digest} if self._mask else {}

    def _pixels(self, flow: Flow) -> analysis.Pixels:
        for key in ("mask", "wavelength"):
            if not flow.images and getattr(self, key) is not None:
                raise InputError(f"{key} is for images. Leave it out, or give two axes in input.axes.")
        for key in ("band", "duration", "gap"):
            if flow.images and getattr(self, key) is not None:
                raise InputError(f"{key} is for signals. Leave it out, or give one axis in input.axes.")
        has_units = any(isinstance(time, str) for time in (*(self.duration or ()), self.gap))
        if has_units and not (self.sample_rate or flow.step_units[0] == "s"):
            raise InputError("duration and gap are times, and no sample rate is known. Set input.sample_rate.")
        return analysis.Pixels(self.shared_axis(flow), self.mask == "auto")

    @model_validator(mode="before")
    @classmethod
    def _screened_by_its_times(cls, options: Any) -> Any:
        if isinstance(options, dict) and options.get("shared") is None:
            has_times = options.get("duration") is not None or options.get("gap") is not None
            return {"search": "screened"} | options if has_times else options
        return options

    @model_validator(mode="after")
    def _limits_agree(self) -> Self:
        self._search((1.0,))
        return self

    def _search(self, steps: tuple[float, ...]) -> Search:
        limits = (self.false_alarm, self.rates, self.min_rate, self.curved, self.band)
        sought = Sought.checked(self.duration, self.gap, self.min_snr_db)
        return Search.checked(steps, self.max_chirps, self.search, *limits, sought)

    def options(self, flow: Flow) -> Search:
        search = self._search(sample_steps(flow, self.sample_rate, self.spacing))
        return search.for_rings(self.wavelength, self._is_cautious()) if flow.images else search

    def declare(self, flow: Flow) -> Needs:
        record = record_dtype(flow.images, self.options(flow))
        shared = self._pixels(flow).shared
        if self._mask:
            self._mask.as_items(flow.untiled())
        units = field_units(flow, self.sample_rate, self.spacing)
        outputs = table_outputs(self.name, record, flow, (Axis("chirp", self.max_chirps),), units)
        after = flow.with_orders(self.name)
        size = flow.samples * complex_dtype(flow.dtype).itemsize
        exhaustive = 8 * max(flow.item_shape) if self.search == "exhaustive" else 0
        needs = Needs(
            replace(after, dtype=float_dtype(flow.dtype)) if self._mode() else after,
            outputs,
            cost=(100 + exhaustive) * min(self.max_chirps, 3),
            item_bytes=size if self._mode() else 0,
            # A signal's search holds its lag spectra, running sums, and every chirp that it has fitted.
            tile_bytes=size * (36 + 2 * self.max_chirps),
            tile_items=max(1, analysis.TILE_SAMPLES // flow.samples),
            scipy_ffts=flow.images or self._mode() == "notch",
            kernel_ffts=True,
            plan_bytes=1500 * max(flow.item_shape) + (2 << 20 if exhaustive else 0),
        )
        if not flow.images:
            analysis.check_signals(self.options(flow), flow.samples, flow.dtype.kind != "c", shared)
            return self._for_signals(needs, flow, shared)
        return self._for_images(needs, flow, shared)

    def _for_images(self, needs: Needs, flow: Flow, shared: int | None) -> Needs:
        own_size, complex_size = float_dtype(flow.dtype).itemsize, complex_dtype(flow.dtype).itemsize
        copies = _COPIES_OF_AN_IMAGE + (shared is not None)
        scan = _BYTES_OF_A_SCAN + _COPIES_FOR_A_NOTCH * complex_size * (self._mode() == "notch")
        fitted_bytes = complex_size * min(flow.samples, _MOST_FITTED_PIXELS)
        # The fits come after the scan, and take its room.
        fits = max(0, _COPIES_FOR_A_FIT * fitted_bytes - (_BYTES_OF_A_SCAN - _BYTES_OF_A_FIELD) * flow.samples)
        return replace(
            needs,
            item_bytes=flow.samples * (own_size + 2 * flow.has_gaps),
            tile_bytes=flow.samples * (copies * own_size + scan) + _COPIES_FOR_A_CHANNEL * fitted_bytes,
            tile_items=1 if shared is None else flow.batch[shared].size,
            scratch_bytes=fits + (2 << 20),
            fft_work=FFTS_OF_A_SCAN * flow.samples,
            whole=() if shared is None else (shared,),
        )

    def _for_signals(self, needs: Needs, flow: Flow, shared: int | None) -> Needs:
        if shared is not None:
            needs = replace(needs, cost=_FFTS_OF_A_LOOK, tile_items=flow.batch[shared].size, whole=(shared,))
        if self.search == "screened":  # It holds only the short waves of its chirps, and no grids of rates.
            size = flow.samples * complex_dtype(flow.dtype).itemsize
            needs = replace(needs, cost=100, tile_bytes=40 * size, plan_bytes=400 * flow.samples + (32 << 20))
        may_be_joint = self._mode() is not None and self.max_chirps > 1 and flow.samples <= _LONGEST_JOINT_FIT
        return replace(needs, scratch_bytes=_BYTES_OF_A_JOINT_FIT[self.curved] * flow.samples * may_be_joint)

    def apply(self, block: Block, flow: Flow) -> Array:
        # Frames are searched without their window: the fit has its own envelope, and amplitudes stay true.
        data = block.data
        mask = part_of_an_image(self._mask.as_items(flow.untiled())[0], flow, block.box) if self._mask else None
        if flow.images and flow.has_gaps:
            mask = ~np.isneginf(data.real) & (True if mask is None else mask)
        cleaned, records = analysis.analyse(data, mask, flow.last, self.options(flow), self._mode(), self._pixels(flow))
        write_table(block, flow, self.name, records, self.options(flow).steps)
        return block.data if cleaned is None else cleaned


class RemoveChirps(FindChirps):
    """Writes the chirps of each signal or image, and passes on the data without them."""

    keeps_data: ClassVar[bool] = False

    name: Name = "removed"
    mode: Annotated[Literal["subtract", "notch"], AnyCase] = "subtract"
    min_rate: Annotated[Number, Field(ge=0)] | None = None
    """The least absolute rate to remove. By default, the least that can be told from a tone."""
    cautious: bool = True
    """For images: remove only what lies over the scene. A pattern that is the scene stays, and is listed."""

    def _mode(self) -> str | None:
        return self.mode

    def _is_cautious(self) -> bool | None:
        return self.cautious
