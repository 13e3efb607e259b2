"""Find, remove and separate the chirps in signals and images."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from frft_dask.arrays.arguments import AxisLike, Operand, aligned_with, shared_axis, spacings, two_axes, unwrap
from frft_dask.arrays.labelled import free_name, relabel
from frft_dask.chirps import analysis
from frft_dask.chirps.options import Search, checked_bool, checked_choice, checked_positive
from frft_dask.chirps.results import Chirps, Chirps2, as_reported, further_axis
from frft_dask.chirps.sought import SoundLimits
from frft_dask.common.errors import InputError
from frft_dask.common.threads import thread_count

Band = tuple[float | None, float | None] | None
Rates = Band
Duration = Band
MODES = ("subtract", "notch")


def _analyse(
    operand: Operand,
    search: Search,
    mode: str | None,
    workers: int | None,
    mask: Any = None,
    pixels: analysis.SearchContext | None = None,
) -> tuple[Any, dict[str, Any]]:
    """Search the data, and return two things of its kind of array: what `mode` makes of it, and the chirps' fields.

    The first is the cleaned data, the chirps' waves for ``"separate"``, or None without a `mode`.
    """
    threads = thread_count(workers)
    pixels = pixels or analysis.SearchContext()
    cleaned: Any
    fields: dict[str, Any]
    if isinstance(operand.data, np.ndarray):
        cleaned, records = analysis.analyse(operand.data, mask, operand.axes, search, mode, pixels, threads)
        fields = {name: np.ascontiguousarray(records[name]) for name in records.dtype.names or ()}
    else:
        from frft_dask.arrays import lazy

        cleaned, fields = lazy.analyse(operand.data, mask, operand.axes, search, mode, pixels)
    fields = {name: as_reported(name, values) for name, values in fields.items()}
    source = operand.labelled
    if source is None:
        if mode == "separate":
            cleaned = np.moveaxis(cleaned, operand.axes[0], -1)
        return cleaned, fields
    batch_dims = [dim for axis, dim in enumerate(source.dims) if axis not in operand.axes]
    for name, values in fields.items():
        field_dims = [free_name(source, dim) for dim in ("chirp", *further_axis(name, len(operand.axes) == 2))]
        field = relabel(source, values, operand.axes, batch_dims + field_dims)
        fields[name] = field.rename(name).drop_attrs(deep=False)
    if mode == "separate":
        waves = relabel(source, cleaned, (), [*source.dims, free_name(source, "chirp")])
        return waves.transpose(*batch_dims, waves.dims[-1], ...), fields
    if cleaned is not None:
        cleaned = source.copy(deep=False, data=cleaned)
    return cleaned, fields


def _sample_period(sample_rate: Any) -> tuple[float]:
    return (1 / checked_positive("sample_rate", sample_rate),)


def _search_name(search: str | None, shared: AxisLike | None) -> str | None:
    """Return the search that is asked for. The screened one takes each signal alone."""
    return "fast" if search is None and shared is not None else search


def _shared_axis_index(operand: Operand, shared: AxisLike | None) -> int | None:
    names = () if operand.labelled is None else operand.labelled.dims
    return None if shared is None else shared_axis(shared, operand.axes, operand.data.ndim, names)


def _search_signals(
    operand: Operand, search: Search, mode: str | None, workers: int | None, shared: AxisLike | None
) -> tuple[Any, Chirps]:
    axis = _shared_axis_index(operand, shared)
    analysis.check_signals(search, operand.data.shape[operand.axes[0]], operand.data.dtype.kind != "c", axis)
    cleaned, fields = _analyse(operand, search, mode, workers, None, analysis.SearchContext(axis))
    return cleaned, Chirps(**fields)


def _search_images(
    operand: Operand, search: Search, mode: str | None, workers: int | None, mask: Any, shared: AxisLike | None
) -> tuple[Any, Chirps2]:
    axis = _shared_axis_index(operand, shared)
    is_automatic = isinstance(mask, str)
    if is_automatic:
        if mask != "auto":
            raise InputError(f"mask is {mask!r}. Give an array that is true where pixels count, or 'auto'.")
        mask = None
    if mask is not None:
        mask = aligned_with(operand, "mask", mask, operand.axes)
        if mask.dtype.kind not in "biuf":
            raise InputError(f"mask has the type {mask.dtype}. Give an array that is true where pixels count.")
        mask = mask if mask.dtype == bool else mask > 0
    cleaned, fields = _analyse(operand, search, mode, workers, mask, analysis.SearchContext(axis, is_automatic))
    return cleaned, Chirps2(**fields)


def find_chirps(
    x: Any,
    axis: AxisLike = -1,
    *,
    sample_rate: float = 1.0,
    max_chirps: int = 1,
    search: str | None = None,
    false_alarm: float = 1e-3,
    rates: Rates = None,
    min_rate: float = 0.0,
    curved: bool = False,
    band: Band = None,
    duration: Duration = None,
    gap: float | None = None,
    min_snr_db: float | None = None,
    shared: AxisLike | None = None,
    workers: int | None = None,
) -> Chirps:
    """Find and measure the chirps in each signal along `axis`, with no starting guess.

    It is a matching pursuit of linear or nonlinear FM pulses, each of which must pass a generalised likelihood
    ratio test (GLRT) with a constant false-alarm rate (CFAR). It dechirps and takes FFTs, and does not call `frft`.

    Parameters
    ----------
    x
        Real or complex signals, as a NumPy array, a Dask array or a DataArray. The fields of the
        result are of the same kind. Samples that are NaN or infinite are left out of the fit. At either end they are
        padding, and the signal is searched without it. One that lacks over a quarter of the rest is skipped, with
        a warning.
    axis
        An index, or a dimension's name. All others are a batch.
    sample_rate
        In Hz. The results are in Hz and seconds.
    max_chirps
        The most to report for one signal. The search stops sooner when only noise is left.
    search
        ``"fast"``; ``"exhaustive"``, which tries every rate and finds chirps about 3 dB weaker; or ``"screened"``,
        for a long recording of separate sounds, in which a row also stands for a sound's harmonics and echoes.
        By default it is screened where `duration` or `gap` is given without `shared`, and otherwise fast.
    false_alarm
        The most that the chance may be that one signal of noise alone yields a chirp.
    rates, min_rate
        Report only rates within ``(low, high)``, and at least `min_rate` in size. A tone has rate 0.
        ``(r, r)`` means a known rate. A narrow range is searched in full, which finds far weaker chirps.
    curved
        Let a chirp's frequency follow any smooth curve, where the evidence for that is strong.
    band
        ``(low, high)`` in Hz. Nothing outside it is searched, reported or changed. An end that is None is open.
    duration
        ``(low, high)`` in seconds: report only sounds that last so long, from their first part to their last.
    gap
        In seconds. Parts that are less than this apart are one sound, and have one row. Parts that are further apart
        are not, unless one is an echo far weaker than the other.
    min_snr_db
        Report only sounds whose strongest chirp has this SNR.
    shared
        A batch axis, such as receivers, along which the signals hold the same chirps, each with its own
        amplitude and phase. Together they show chirps that none of them shows alone.
    workers
        Threads for a NumPy array; -1 means every core.

    Returns
    -------
    Chirps
        Each field is ``(*batch, max_chirps)``.

    References
    ----------
    Mallat and Zhang, "Matching pursuits with time-frequency dictionaries", IEEE Trans. Signal Processing 41, 1993. The
    refits are those of Li and Stoica, "Efficient mixed-spectrum estimation", in the same journal, 44, 1996.

    Examples
    --------
    >>> t = np.arange(1024) / 256
    >>> found = fd.find_chirps(np.exp(-1j * np.pi * 24 * t**2), sample_rate=256)
    >>> found.rate.round(6), found.order.round(4)
    (array([-24.]), array([0.7716]))
    """
    limits = (false_alarm, rates, min_rate, curved, band, SoundLimits.checked(duration, gap, min_snr_db))
    options = Search.checked(_sample_period(sample_rate), max_chirps, _search_name(search, shared), *limits)
    _, chirps = _search_signals(unwrap(x, (axis,)), options, None, workers, shared)
    return chirps


def remove_chirps(
    x: Any,
    axis: AxisLike = -1,
    *,
    mode: str = "subtract",
    sample_rate: float = 1.0,
    max_chirps: int = 1,
    search: str | None = None,
    false_alarm: float = 1e-3,
    rates: Rates = None,
    min_rate: float | None = None,
    curved: bool = False,
    band: Band = None,
    duration: Duration = None,
    gap: float | None = None,
    min_snr_db: float | None = None,
    shared: AxisLike | None = None,
    workers: int | None = None,
) -> tuple[Any, Chirps]:
    """Remove the chirps that `find_chirps` finds, such as the interference of another FMCW radar.

    Parameters
    ----------
    x, axis, sample_rate, max_chirps, search, false_alarm, rates, curved, band, shared, workers
        As for `find_chirps`.
    duration, gap, min_snr_db
        As for `find_chirps`.
    mode
        ``"subtract"`` fits each chirp and subtracts it. ``"notch"`` transforms, replaces the peak by the mean of its
        neighbours, and transforms back.
    min_rate
        By default the least rate that can be told from a tone, so tones and offsets stay.

    Returns
    -------
    cleaned : array
        With the shape of `x`, and real if that is.
    chirps : Chirps

    Examples
    --------
    >>> t = np.arange(1024)
    >>> tone = np.cos(2.5 * t)
    >>> cleaned, _ = fd.remove_chirps(tone + 5 * np.cos(0.3 * t + 4e-4 * t**2))
    >>> bool(abs(cleaned - tone).max() < 0.05)
    True
    """
    limits = (false_alarm, rates, min_rate, curved, band, SoundLimits.checked(duration, gap, min_snr_db))
    options = Search.checked(_sample_period(sample_rate), max_chirps, _search_name(search, shared), *limits)
    return _search_signals(unwrap(x, (axis,)), options, checked_choice("mode", mode, MODES), workers, shared)


def separate_chirps(
    x: Any,
    axis: AxisLike = -1,
    *,
    sample_rate: float = 1.0,
    max_chirps: int = 1,
    search: str | None = None,
    false_alarm: float = 1e-3,
    rates: Rates = None,
    min_rate: float = 0.0,
    curved: bool = False,
    band: Band = None,
    duration: Duration = None,
    gap: float | None = None,
    min_snr_db: float | None = None,
    shared: AxisLike | None = None,
    workers: int | None = None,
) -> tuple[Any, Chirps]:
    """Return the waveform of each chirp that `find_chirps` finds, with its envelope.

    Parameters
    ----------
    x, axis, sample_rate, max_chirps, search, false_alarm, rates, min_rate, curved, band, shared, workers
        As for `find_chirps`.
    duration, gap, min_snr_db
        As for `find_chirps`.

    Returns
    -------
    parts : array
        Of the shape ``(*batch, max_chirps, N)``, whatever `axis` is, and zero where there is no chirp. Real input
        gives real parts. ``x - parts.sum(-2)`` is the rest.
    chirps : Chirps
        A row for each part.

    Examples
    --------
    >>> t = np.arange(1024) - 512
    >>> rising, falling = np.exp(4e-4j * np.pi * t**2), 0.5 * np.exp(-3e-4j * np.pi * t**2)
    >>> parts, _ = fd.separate_chirps(rising + falling, max_chirps=2)
    >>> np.allclose(parts, [rising, falling], atol=1e-3)
    True
    """
    limits = (false_alarm, rates, min_rate, curved, band, SoundLimits.checked(duration, gap, min_snr_db))
    options = Search.checked(_sample_period(sample_rate), max_chirps, _search_name(search, shared), *limits)
    return _search_signals(unwrap(x, (axis,)), options, "separate", workers, shared)


def find_chirps2(
    x: Any,
    axes: Sequence[AxisLike] = (-2, -1),
    *,
    spacing: float | Sequence[float] = (1.0, 1.0),
    max_chirps: int = 1,
    search: str = "fast",
    false_alarm: float = 1e-3,
    rates: Rates = None,
    min_rate: float = 0.0,
    curved: bool = False,
    mask: Any = None,
    shared: AxisLike | None = None,
    wavelength: float | None = None,
    min_snr_db: float | None = None,
    workers: int | None = None,
) -> Chirps2:
    """Find and measure ring patterns, which are chirps along both `axes`, in each image.

    Parameters
    ----------
    x, axes
        Images along two axes, as a NumPy array, a Dask array or a DataArray. All other axes are a batch.
    spacing
        The size of a pixel: one number, or one for each axis. Rates are in cycles per that unit squared.
    max_chirps, search, false_alarm, min_snr_db, workers
        As for `find_chirps`. There is no screened search.
    rates, min_rate
        Both of a pattern's rates must lie within ``(low, high)``, and one of them must reach `min_rate`.
    curved
        Let the phase have an ``x y`` term and higher ones, as tilted ellipses and real optics need. `rate` is
        then taken at the rings' centre, or at the nearest pixel to it where they are seen.
    mask
        True where pixels count: one image, or an array like `x`. The others are neither fitted nor changed,
        and may be NaN. ``"auto"`` keeps only a bright field in a dark surround.
    shared
        A batch axis, such as colour, along which the images have the same rings, each with its own
        amplitude and phase.
    wavelength
        In the unit of `spacing`, and within the medium. The result then has each particle's `distance`.

    Returns
    -------
    Chirps2

    Examples
    --------
    >>> y, x = np.indices((96, 96))
    >>> rings = np.cos(np.pi * ((y - 40) ** 2 + (x - 55) ** 2) / 200)
    >>> fd.find_chirps2(rings).center.round(3)
    array([[40., 55.]])
    """
    limits = (false_alarm, rates, min_rate, curved, None, SoundLimits.checked(min_snr_db=min_snr_db))
    options = Search.checked(spacings(spacing), max_chirps, search, *limits)
    _, chirps = _search_images(unwrap(x, two_axes(axes)), options.for_rings(wavelength), None, workers, mask, shared)
    return chirps


def remove_chirps2(
    x: Any,
    axes: Sequence[AxisLike] = (-2, -1),
    *,
    mode: str = "subtract",
    spacing: float | Sequence[float] = (1.0, 1.0),
    max_chirps: int = 1,
    search: str = "fast",
    false_alarm: float = 1e-3,
    rates: Rates = None,
    min_rate: float | None = None,
    curved: bool = False,
    mask: Any = None,
    shared: AxisLike | None = None,
    wavelength: float | None = None,
    min_snr_db: float | None = None,
    cautious: bool = True,
    workers: int | None = None,
) -> tuple[Any, Chirps2]:
    """Remove from images the fringes that `find_chirps2` finds: Newton's rings, or the shadows of dust.

    Parameters
    ----------
    x, axes, spacing, max_chirps, search, false_alarm, rates, curved, mask, shared, wavelength, min_snr_db, workers
        As for `find_chirps2`.
    mode, min_rate
        As for `remove_chirps`.
    cautious
        Remove only a pattern that lies over the scene. One that is the scene, such as a facade in perspective, stays.
        It is listed after the others while `max_chirps` has room, and its `removed` is false.

    Returns
    -------
    cleaned : array
        With the shape of `x`, and real if that is.
    chirps : Chirps2

    Examples
    --------
    >>> y, x = np.indices((96, 96))
    >>> rings = np.cos(np.pi * ((y - 40) ** 2 + (x - 55) ** 2) / 200)
    >>> bool(abs(fd.remove_chirps2(3 + rings)[0] - 3).max() < 1e-3)
    True
    """
    limits = (false_alarm, rates, min_rate, curved, None, SoundLimits.checked(min_snr_db=min_snr_db))
    options = Search.checked(spacings(spacing), max_chirps, search, *limits)
    options = options.for_rings(wavelength, checked_bool("cautious", cautious))
    return _search_images(
        unwrap(x, two_axes(axes)), options, checked_choice("mode", mode, MODES), workers, mask, shared
    )
