"""Check that `clean` gives back the kind of file that it was given.

Each file is written and read by its format's own library.
"""

import numpy as np
import pandas as pd
import pytest
import soundfile
import tifffile
from PIL import Image, ImageCms, PngImagePlugin

from tests.formats.test_instruments import with_chunk, write_ome_in_parts
from tests.oracles import noise, pulse, rings
from tests.support import cli, snapshot

pytestmark = pytest.mark.usefixtures("undrawn")

SHAPE = (72, 96)
RINGS = 30 * rings(SHAPE, (0.35, 0.45), (30, 50)).real
PLAIN = 120 + noise(SHAPE).real
GREY = np.rint(PLAIN + RINGS).astype(np.uint8)
REST, SWEEP = 0.01 * noise(2000).real, 0.5 * pulse(2000, 1e-4, 0.2).real


@pytest.fixture
def cleaned(tmp_path):
    def clean(name, *flags):
        clean.said = cli("clean", tmp_path / name, "--out", tmp_path / "out", *flags)
        return tmp_path / "out/cleaned" / name

    return clean


def _planes(*lead):
    """Return planes with rings, and without. Each is of another brightness, so that a change of sequence shows."""
    offsets = 5 * np.arange(np.prod(lead)).reshape(*lead, 1, 1)
    return (GREY + offsets).astype(np.uint8), PLAIN + offsets


def _tags(path):
    where = {"StripOffsets", "StripByteCounts", "TileOffsets", "TileByteCounts"}
    with tifffile.TiffFile(path) as tiff:
        pages = [page.aspage() for page in tiff.pages]
        return [{tag.name: str(tag.value) for tag in page.tags if tag.name not in where} for page in pages]


_OME = {"axes": "TCYX", "Channel": {"Name": ["DAPI", "GFP"]}, "TimeIncrement": 0.04, "PhysicalSizeX": 0.5}
_TIFFS = {
    "CMYK": ((4,), {"photometric": "separated", "planarconfig": "separate"}),
    "YCbCr": ((3,), {"photometric": "ycbcr", "planarconfig": "separate", "subsampling": (1, 1)}),
    "from white": ((), {"photometric": "miniswhite"}),
    "ImageJ": ((3, 2), {"imagej": True, "metadata": {"axes": "ZCYX", "spacing": 2.5, "unit": "um"}}),
    "OME": ((3, 2), {"ome": True, "metadata": _OME}),
    "turned": ((), {"extratags": [(274, "H", 1, 6), (315, "s", 0, "a maker")], "resolution": (50, 25)}),
    "big-endian tiles": ((2,), {"byteorder": ">", "tile": (32, 32), "photometric": "minisblack"}),
}


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("kind", _TIFFS)
def test_a_tiff_keeps_every_tag(tmp_path, cleaned, kind, compression):
    lead, options = _TIFFS[kind]
    stored, plain = _planes(*lead) if lead else (GREY, PLAIN)
    tifffile.imwrite(tmp_path / "a.tif", stored, compression=compression, **options)
    assert _tags(made := cleaned("a.tif")) == _tags(tmp_path / "a.tif")
    assert np.abs(tifffile.imread(made) - plain).mean() < 1


def test_an_ome_image_in_several_files(tmp_path, cleaned):
    stored, plain = _planes(3)
    write_ome_in_parts(tmp_path / "movie", stored)
    made = cleaned("movie").parent
    assert sorted(each.name for each in made.iterdir()) == ["t0.ome.tif", "t1.ome.tif", "t2.ome.tif"]
    assert np.abs(tifffile.imread(made / "t0.ome.tif") - plain).mean() < 1


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_opacity_stays_though_it_has_rings(tmp_path, cleaned, name):
    Image.fromarray(np.stack([GREY] * 4, axis=-1)).save(tmp_path / name)
    made = np.asarray(Image.open(cleaned(name)))
    np.testing.assert_array_equal(made[..., 3], GREY)
    assert np.abs(made[..., :3] - PLAIN[..., None]).mean() < 1


def test_a_png_keeps_its_palette_its_transparency_and_its_text(tmp_path, cleaned):
    indices = GREY.copy()
    indices[:3, :3] = 7
    picture, text = Image.fromarray(indices), PngImagePlugin.PngInfo()
    picture.putpalette(np.outer(np.arange(256), [1, 0.8, 0.5]).astype("u1").tobytes())
    text.add_text("Title", "a slide")
    picture.save(tmp_path / "a.png", transparency=7, pnginfo=text, dpi=(300, 300))
    made, given = Image.open(cleaned("a.png")), Image.open(tmp_path / "a.png")
    assert (made.mode, made.getpalette(), made.info) == ("P", given.getpalette(), given.info)
    np.testing.assert_array_equal(np.asarray(made) == 7, indices == 7)
    assert np.abs(made - PLAIN)[indices != 7].mean() < 1


def test_no_pixel_of_a_png_takes_the_transparent_grey(tmp_path, cleaned):
    Image.fromarray(GREY).save(tmp_path / "a.png", transparency=120)
    made = Image.open(cleaned("a.png"))
    assert made.info["transparency"] == 120
    np.testing.assert_array_equal(np.asarray(made) == 120, GREY == 120)
    assert np.abs(made - PLAIN).mean() < 1.5


@pytest.mark.parametrize(("name", "mode"), [("a.jpg", "L"), ("a.jpg", "RGB"), ("a.jpg", "CMYK"), ("a.png", "RGB")])
def test_a_photograph_keeps_its_orientation_and_its_profile(tmp_path, cleaned, name, mode):
    (exif := Image.Exif()).update({274: 6, 271: "a maker"})
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.fromarray(GREY).convert(mode).save(tmp_path / name, exif=exif, icc_profile=profile, quality=98)
    made = Image.open(cleaned(name))
    assert (made.mode, dict(made.getexif()), made.info["icc_profile"]) == (mode, dict(exif), profile)
    assert np.abs(made.convert("L") - PLAIN).mean() < 1.5


@pytest.mark.parametrize("mode", ["L", "P", "RGB"])
def test_a_bitmap_keeps_its_header(tmp_path, cleaned, mode):
    picture = Image.fromarray(GREY).convert("RGB" if mode == "RGB" else "L")
    if mode == "P":
        picture.putpalette(np.outer(np.arange(256), [1, 0.8, 0.5]).astype("u1").tobytes())
    picture.save(tmp_path / "a.bmp", dpi=(200, 100))
    assert (made := cleaned("a.bmp")).read_bytes()[:54] == (tmp_path / "a.bmp").read_bytes()[:54]
    assert np.abs(np.atleast_3d(Image.open(made))[..., 0] - PLAIN).mean() < 1


def test_a_wav_file_changes_only_in_its_samples(tmp_path, cleaned):
    soundfile.write(given := tmp_path / "a.wav", REST + SWEEP, 25_000, "PCM_24")
    with_chunk(given, b"guan", b"GUANO|Version: 1.0\nTE: 10\nLoc Position: 51.5 -0.1")
    before, after = given.read_bytes(), cleaned("a.wav").read_bytes()
    assert (after[:44], after[44 + 6000 :]) == (before[:44], before[44 + 6000 :])
    assert np.std(soundfile.read(tmp_path / "out/cleaned/a.wav")[0] - REST) < 0.002


def test_a_flac_file_keeps_its_tags(tmp_path, cleaned):
    with soundfile.SoundFile(tmp_path / "a.flac", "w", 8000, 1) as file:
        file.title = "dusk"
        file.write(REST + SWEEP)
    with soundfile.SoundFile(cleaned("a.flac")) as file:
        assert file.title == "dusk" and np.std(file.read() - REST) < 0.002


@pytest.mark.parametrize(
    ("style", "encoding"),
    [({}, "utf-8"), ({"sep": ";", "decimal": ",", "lineterminator": "\r\n"}, "cp1252"), ({"sep": "\t"}, "utf-16")],
)
def test_a_table_keeps_its_names_its_times_and_its_remarks(tmp_path, cleaned, style, encoding):
    times = pd.date_range("2026-03-01", periods=2000, freq="10ms").strftime("%Y-%m-%d %H:%M:%S.%f")
    table = pd.DataFrame({"time": times, "Sp\xe4t (\xb5V)": REST + SWEEP, "quiet": REST[::-1].round(6)})
    table.iloc[700, 1] = np.nan
    (tmp_path / "a.csv").write_bytes(("# bench 4\n" + table.to_csv(index=False, **style)).encode(encoding))
    before, after = (each.read_bytes().decode(encoding) for each in (tmp_path / "a.csv", cleaned("a.csv")))
    mark = style.get("sep", ",")
    old, new = ([line.split(mark) for line in each.splitlines(keepends=True)] for each in (before, after))
    assert new[:2] == old[:2] and [row[::2] for row in new] == [row[::2] for row in old]
    values = np.array([float(row[1].replace(",", ".") or "nan") for row in new[2:]])
    assert np.flatnonzero(np.isnan(values)).tolist() == [700] and np.nanstd(values - REST) < 0.002


@pytest.mark.parametrize("name", ["a.ogg", "a.mp3", "a.flac", "a.csv", "a.jpg", "a.png", "a.tif", "a.npz"])
def test_a_file_without_a_chirp_comes_back_byte_for_byte(tmp_path, cleaned, name):
    path = tmp_path / name
    if path.suffix in (".jpg", ".png", ".tif"):
        Image.fromarray(np.rint(120 + 20 * noise(SHAPE).real).astype("u1")).save(path)
    elif path.suffix == ".csv":
        np.savetxt(path, REST, "%.4e")
    elif path.suffix == ".npz":
        np.savez_compressed(path, x=REST)
    else:
        soundfile.write(path, 10 * REST, 44_100)
    assert cleaned(name).read_bytes() == path.read_bytes()


def test_only_the_files_with_a_chirp_change(tmp_path, cleaned):
    (folder := tmp_path / "sounds").mkdir()
    for name, sound in {"a.ogg": 10 * REST, "b.ogg": 10 * REST + SWEEP, "c.ogg": 10 * REST[::-1]}.items():
        soundfile.write(folder / name, sound, 44_100)
    given, made = (dict(sorted(snapshot(each).items())).values() for each in (folder, cleaned("sounds").parent))
    assert [old == new for old, new in zip(given, made, strict=True)] == [True, False, True]
