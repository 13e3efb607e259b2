"""List what is scored, and by which detectors.

A family is one kind of input, and a detector is one way to search it. An entry of the scorecard is a family's name,
a detector's name, and a dict of `Figure`s by measure. The functions here yield entries.
"""

from functools import partial

from scorecard import focus, made, real, recordings, rings, sweeps
from scorecard.families import FAMILIES
from scorecard.ring_families import RING_FAMILIES

# A quick run divides each count by this, but keeps at least so many signals or images.
_QUICK_DIVISOR, _FEWEST_SIGNALS, _FEWEST_IMAGES = 4, 4, 2
_RADAR_FRAMES, _FAINT_RECORDINGS, _EVENTS = 32, 4, 200
# These families are also scored by `separate_chirps`, or with `mode="notch"`.
_SEPARATED = ("crossing chirps", "crossing chirps, curved")
_NOTCHED = ("a real chirp at 80 dB", "three chirps")


def _made_signals(seed, quick, is_wanted):
    """Yield the entries of the families in `FAMILIES`."""
    for name in filter(is_wanted, FAMILIES):
        family = FAMILIES[name]
        count = max(_FEWEST_SIGNALS, family.count // _QUICK_DIVISOR) if quick else family.count
        scene = family.make(count, seed)
        yield name, "fast", made.score_search(scene, timed=not quick)
        if name in _SEPARATED:
            yield name, "separate_chirps", made.score_separation(scene)
        if name in _NOTCHED:
            yield name, "notch", made.score_notch(scene)
        if family.exhaustive and not quick:
            small_scene = family.make(family.exhaustive, seed)
            yield name, "exhaustive", made.score_search(small_scene, search="exhaustive")
            yield name, "spectrogram", made.score_spectrogram(small_scene)


def _made_recordings(seed, quick, is_wanted):
    """Yield the entries of the made radar frames and the made long recordings."""
    divisor = _QUICK_DIVISOR if quick else 1
    if is_wanted(name := "a car radar's frames"):
        yield name, "fast", made.radar_frames(_RADAR_FRAMES // divisor, seed, timed=not quick)
    if is_wanted(name := "calls with harmonics and echoes"):
        yield name, "screened", made.calls_with_echoes(_EVENTS // divisor, seed)
    if is_wanted(name := "faint chirps in a recording"):
        for detector, flags in {"find": {}, "find, with times": {"duration": (5e-3, 20e-3), "gap": 2e-3}}.items():
            yield name, detector, recordings.faint_in_a_recording(_FAINT_RECORDINGS // divisor, seed, flags)
    if quick:
        return
    for extension in ("wav", "mp3"):
        if is_wanted(name := f"steady noise as {extension.upper()}"):
            for detector, flags in {"find": {}, "find, with times": {"duration": (0.01, 0.3), "gap": 0.02}}.items():
                yield name, detector, recordings.steady_noise(seed, extension, flags)


def _images(seed, data, quick, is_wanted):
    """Yield the entries of the search in images: first on made rings, and then on real ones."""
    for name, family in RING_FAMILIES.items():
        if is_wanted(f"images: {name}") and (data or not family.photos):
            count = max(_FEWEST_IMAGES, family.count // _QUICK_DIVISOR) if quick else family.count
            pictures = rings.draw_pictures(family, count, seed, data)
            yield f"images: {name}", "fast", rings.score_pictures(pictures, family.options, timed=not quick)
    if not data:
        return
    files = dict(rings.RING_FILES)
    if not quick:
        files |= {"real particles, reframed": partial(rings.reframed_particles, seed=seed), "swimmers": rings.swimmers}
    for name, score in files.items():
        if is_wanted(f"images: {name}"):
            yield f"images: {name}", "fast", score(data)
            yield f"images: {name}", "curved", score(data, curved=True)


def _real_recordings(data, quick, is_wanted):
    """Yield the entries of other people's signals and recordings."""
    for name in filter(is_wanted, real.FILES):
        yield name, "fast", real.FILES[name](data)
    if not quick:
        for name in filter(is_wanted, recordings.CALLS):
            yield name, "find", recordings.marked_calls(data, name, recordings.by_find_in_a_band)
            yield name, "find, with times", recordings.marked_calls(data, name, recordings.by_find)
            yield name, "spectrogram", recordings.marked_calls(data, name, recordings.by_stretches)
    if is_wanted("field recordings"):
        detectors = {"find": recordings.by_find}
        if not quick:
            detectors["spectrogram"] = recordings.by_peaks
        for detector, detect in detectors.items():
            for name, figures in recordings.field_recordings(data, detect, timed=not quick):
                yield name, detector, figures


def entries(seed, data, quick, is_wanted):
    """Yield every entry whose family's name passes `is_wanted`. `data` is the folder of real files, or None."""
    yield from _made_signals(seed, quick, is_wanted)
    yield from _made_recordings(seed, quick, is_wanted)
    yield from _images(seed, data, quick, is_wanted)
    yield from focus.entries(seed, data, quick, is_wanted)
    yield from sweeps.entries(seed, data, quick, is_wanted)
    if data:
        yield from _real_recordings(data, quick, is_wanted)
