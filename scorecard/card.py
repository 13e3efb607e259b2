"""What is scored, and by which detectors."""

from functools import partial

from scorecard import focus, made, real, recordings, rings, sweeps
from scorecard.families import FAMILIES
from scorecard.ring_families import RING_FAMILIES

_QUICK_SHARE, _FEWEST, _FEWEST_IMAGES = 4, 4, 2
_RADAR_FRAMES, _FAINT_RECORDINGS, _EVENTS = 32, 4, 200
_SEPARATED, _NOTCHED = ("crossing chirps", "crossing chirps, curved"), ("a real chirp at 80 dB", "three chirps")


def _of_a_family(name, family, seed, quick):
    scene = family.make(max(_FEWEST, family.count // _QUICK_SHARE) if quick else family.count, seed)
    yield "fast", made.scored(scene, not quick)
    if name in _SEPARATED:
        yield "separate_chirps", made.separated(scene)
    if name in _NOTCHED:
        yield "notch", made.notched(scene)
    if family.exhaustive and not quick:
        few = family.make(family.exhaustive, seed)
        yield "exhaustive", made.scored(few, search="exhaustive")
        yield "spectrogram", made.by_spectrogram(few)


def _images(seed, data, quick, is_wanted):
    for name, family in RING_FAMILIES.items():
        if is_wanted(name := f"images: {name}") and (data or not family.photos):
            count = max(_FEWEST_IMAGES, family.count // _QUICK_SHARE) if quick else family.count
            yield name, "fast", rings.scored(rings.drawn(family, count, seed, data), family.options, not quick)
    files = dict(rings.RING_FILES)
    if not quick:
        files |= {"real particles, reframed": partial(rings.reframed_particles, seed=seed), "swimmers": rings.swimmers}
    for name, figures in files.items() if data else ():
        for detector, options in {"fast": {}, "curved": {"curved": True}}.items():
            if is_wanted(f"images: {name}"):
                yield f"images: {name}", detector, figures(data, **options)


def entries(seed, data, quick, is_wanted):
    """Yields a family's name, a detector's, and its figures. `data` is the folder of real files, if there is one."""
    share = _QUICK_SHARE if quick else 1
    for name in filter(is_wanted, FAMILIES):
        for detector, figures in _of_a_family(name, FAMILIES[name], seed, quick):
            yield name, detector, figures
    if is_wanted(name := "a car radar's frames"):
        yield name, "fast", made.radar_frames(_RADAR_FRAMES // share, seed, not quick)
    if is_wanted(name := "calls with harmonics and echoes"):
        yield name, "screened", made.events(_EVENTS // share, seed)
    if is_wanted(name := "faint chirps in a recording"):
        for detector, flags in {"find": {}, "find, with times": {"duration": (5e-3, 20e-3), "gap": 2e-3}}.items():
            yield name, detector, recordings.faint_in_a_recording(_FAINT_RECORDINGS // share, seed, flags)
    for ending in () if quick else ("wav", "mp3"):
        if is_wanted(name := f"steady noise as {ending.upper()}"):
            for detector, flags in {"find": {}, "find, with times": {"duration": (0.01, 0.3), "gap": 0.02}}.items():
                yield name, detector, recordings.steady_noise(seed, ending, flags)
    yield from _images(seed, data, quick, is_wanted)
    yield from focus.entries(seed, data, quick, is_wanted)
    yield from sweeps.entries(seed, data, quick, is_wanted)
    if not data:
        return
    for name in filter(is_wanted, real.FILES):
        yield name, "fast", real.FILES[name](data)
    for name in filter(is_wanted, () if quick else recordings.CALLS):
        yield name, "find", recordings.marked_calls(data, name, recordings.by_find_in_a_band)
        yield name, "find, with times", recordings.marked_calls(data, name, recordings.by_find)
        yield name, "spectrogram", recordings.marked_calls(data, name, recordings.by_stretches)
    detectors = {"find": recordings.by_find} | ({} if quick else {"spectrogram": recordings.by_peaks})
    for detector, function in detectors.items() if is_wanted("field recordings") else ():
        for name, figures in recordings.field_recordings(data, function, not quick):
            yield name, detector, figures
