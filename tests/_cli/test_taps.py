"""The reader of taps gives the taps that were written, or a refusal."""

import io
import itertools
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import RATE, refused

from packconv._cli.console import UserError
from packconv._cli.taps import read_taps

TAPS = [0.125, -0.25, 0.5]
ROWS = "0,0.125\n1,-0.25\n2,0.5\n"
REW = """* Impulse Response data saved by REW
* IR is not normalised
0.5 // Peak value before normalisation
2 // Peak index
{length} // Response length
4.5351473922902495E-5 // Sample interval (seconds)
0.0 // Start time (seconds)
* Data start
{taps}
"""


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read_raw(raw, column=None):
        (tmp_path / "taps.txt").write_bytes(raw if isinstance(raw, bytes) else raw.encode())
        return read_taps(tmp_path / "taps.txt", column).values

    return read_raw


WRITTEN = [
    *(f"{header}\n{ROWS}" for header in ("Time [s],Amplitude", "n,h[n]", "index,value", ",0")),
    ROWS,
    ROWS.replace("\n", ",\n"),
    "Time [s],Amplitude,\n" + ROWS.replace("\n", ",\n"),
    "n\ttime (ms)\th\n1\t0\t0.125\n2\t0.02\t-0.25\n3\t0.04\t0.5",
    "Zeit;Wert\n0,0;0,125\n0,5;-0,25\n1,0;0,5\n;\n",
    REW.format(length=3, taps="0.125\n-0.25\n0.5"),
    "Koeffizient\n0,125\n-0,25\n0,5\n",
    "0,125\t-0,25\t0,5",
    "0,125;-0,25;0,5\r",
    '"0,125","-0,25","0,5"',
    "static const float h[3] = {0.125f, -0.25f, 0.5f};",
    "#include <x.h>\n/* 3 taps,\n 0.1 to 0.2 */\nconst int N = 3;\n"
    "float h[N] =\n{\n 0.125f, // 1\n -0.25f,\n 0.5f,\n};\n",
    "h = [0.125, -0.25, 0.5]",
    "import numpy as np\nh = np.array([0.125, -0.25,\n   0.5], dtype=np.float32)  # low-pass",
    "[np.float64(0.125), np.float64(-0.25), np.float64(0.5)]",
    "h = [0.125; -0.25; ...\n 0.5]; % MATLAB",
    "[0.125 -0.25\n 0.5]",
    "[[0.125, -0.25, 0.5]]",
    "\t0.125\n\t-0.25\n\t0.5",
    'Title\n""\nh\n0.125\n-0.25\n0.5',
    "n  h\n0  0,125\n1 -0,25\n2  0,5",
    "0.125, -0.25,\n0.5\n",
    'h0,h1,h2\n"0.125","-0.25","0.5"',
    "# 44100 Hz\n0.125 -0.25\t0.5 // three\n",
    b"\xef\xbb\xbf0.125\r\n-0.25\r\n0.5\r\n",
    "coefficient\r\n.125\r\n\r\n\N{MINUS SIGN}0.25\r\n5e-1".encode("utf-16"),
    "Filtre passe-bas à 3 points\n0.125,-0.25,0.5\n".encode("cp1252"),
    "0.125\n\N{EN DASH}0.25\xa0\n0.5".encode("cp1252"),
    "Отклик\n0.125\n-0.25\n0.5".encode("cp1251"),
    "0.125\n-0.25\n0.5".encode("utf-32-le"),
    npy(TAPS),
    npy(np.float32([TAPS]).T),
]


@pytest.mark.parametrize("raw", WRITTEN, ids=range(len(WRITTEN)))
def test_taps_as_people_write_them(cli, stereo, read, raw):
    assert_array_equal(read(raw), TAPS)
    assert json.loads(cli("filter", "--json", "in.wav", "taps.txt", "o.wav")[1])["taps"] == 3


def test_decimal_commas_between_tabs_with_an_integer(read):
    assert_array_equal(read("0,125\t-0,25\t0,5\t0"), [*TAPS, 0])


@pytest.mark.parametrize(
    ("raw", "words", "cured", "column"),
    [
        ("0,125\n-0,25\n0,5\n", "line 1: .*decimal", "0.125\n-0.25\n0.5\n", None),
        ("0,125 -0,25 0,5", "decimal", "0.125 -0.25 0.5", None),
        ("0,125,-0,25,0,5", "decimal", "0.125,-0.25,0.5", None),
        ("{0,125, -0,25, 0,5}", "decimal", "{0.125, -0.25, 0.5}", None),
        ("L,R\n1,0.125\n0,-0.25\n1,0.5\n", "line 2: 2 columns.*--column", None, 2),
        ("n,h\n0,0.125\n1,-0.25\n7,0.5\n", "--column", None, 2),
        ("Freq,dB\n" + ROWS, "--column", None, 2),
        ("0.125 -0.25\n0.5", r"line 2.*\[ and \]", "[0.125 -0.25\n0.5]", None),
        (
            "* REW\nby hand 1 2 3\n0.125\n-0.25\n0.5",
            "line 2.*#",
            "#by hand 1 2 3\n0.125\n-0.25\n0.5",
            None,
        ),
        ("Title\n0.125 -0.25\n0.5", r"\[ and \]", "Title\n[0.125 -0.25\n0.5]", None),
        (ROWS.replace("\n", ",checked\n"), "'checked'.*--column", None, 2),
        ("Wert, normiert\n0,125\n-0,25\n0,5", "decimal", "Wert, normiert\n0.125\n-0.25\n0.5", None),
        (npy(np.c_[TAPS, TAPS]), "--column", None, 2),
    ],
)
def test_what_could_mean_two_things_has_a_cure_that_works(read, raw, words, cured, column):
    with pytest.raises(UserError, match=words):
        read(raw)
    assert_array_equal(read(cured or raw, column), TAPS)


@pytest.mark.parametrize(
    ("raw", "words"),
    [
        ("[[1, 2],\n[3, 4]]", "columns"),
        ("0,1,2\n0.125,-0.25,0.5", "columns"),
        ("1,2", "decimal"),
        ("1,024\t2,048", "thousands"),
        ("0.25\n0.5x\n", "line 2"),
        ("0.25x\n0.5\n", "line 1"),
        ("O.25\n0.5\n", "line 1"),
        ("nan\n0.5\n", "line 1"),
        ("1_0\n0.5\n", "line 1"),
        ("1e999\n", "finite"),
        ("h = [1, 2,\n3x]", "line 2"),
        ("h = [np.sqrt(0.5), 0.1]", "line 1"),
        ("h = [1, 2] / 3", "follows the array"),
        ("h = 0.5 * [1, 2]", "line 1"),
        ("b = [1, 2]\na = [1, 0.5]", "follows the array"),
        ("float h[4] = {1, 2, 3};", "declared with 4"),
        ("int h[] = {1, 010};", "octal"),
        ("float h[] = {1,\n#if A\n2,\n#endif\n};", "line 2"),
        ("[0.1 0.2 ... 0.2 0.1]", "'...'"),
        ("h = [1, 2", "never ends"),
        (REW.format(length=4, taps="1\n2"), "line 5: states 4 taps but 2"),
        ("tap\nn/a\n0.5\n", "line 2: a tap is missing"),
        ("0.5\n#DIV/0!\n0.5\n", "line 2: a tap is missing"),
        ('0.5\n""\n0.5\n', "line 2: a tap is missing"),
        ("[null, -0.25, 0.5]", "line 1: a tap is missing"),
        ("0.5,,0.25", "a tap is missing"),
        ("0.5\t\t0.25", "a tap is missing"),
        ("n,h\n0,0.5\n1,\n2,0.5", "line 3"),
        ("Time,h\n0,\n1,\n2,", "only an index"),
        ("h = 0.5 *\n[1, 2]", "line 1"),
        ("radix=10;\ncoefdata=-3,\n5,\n9,\n5,\n-3;", "line 2"),
        ("b0=0.25\n0.5\n0.25", "line 1"),
        ("h[0]:0.25\n0.5\n0.25", "line 1"),
        ("#N/A\t1\n1\t2\n2\t1", "line 1: a tap is missing"),
        ("taps\n", "no taps"),
        ('{"taps":[0.125,-0.25]}', "an array by itself"),
        ("0 0 0", "silent"),
        (b"\0\1\2", "neither"),
        (npy([1j]), "real numbers"),
        (npy([np.nan]), "NaN"),
        (npy(TAPS)[:-1], "damaged"),
        pytest.param("1\n" * 2_100_000, "2,000,000", id="lines"),
        pytest.param("1 " * 2_100_000, "2,000,000", id="taps"),
        pytest.param("1,2,3,4,5\n" * 900_000, "4,000,000 cells", id="cells"),
        pytest.param("1" * 34_000_000, "32 MB", id="bytes"),
    ],
)
def test_refusals(cli, stereo, tmp_path, raw, words):
    (tmp_path / "taps.txt").write_bytes(raw if isinstance(raw, bytes) else raw.encode())
    refused(cli("filter", "in.wav", "taps.txt", "o.wav"), "taps.txt", words)


@pytest.mark.parametrize("gap", [",", ", ", ";", "\t"])
@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("n|h/0|/1|-0.25", 2),
        ("n|h/0/1|-0.25", 2),
        ("n|h/0|/1|/2|0.5", 2),
        ("n|h/0|0.125/1|/2|0.5", 3),
        ("n|h/0|0.125/1|-0.25/2|", 4),
        ("0|/1|-0.25/2|0.5", 1),
        ("0|/1|/2|0.5", 1),
        ("0/1|-0.25/2|0.5", 1),
        ("n|a|b|h/0|1|2|/1|2|3|0.5", 2),  # and is no list that goes on from line to line
        ("n|h|/0|0.125|/1|-0.25|7", 3),
        ("0|0.125/1|-0.25|7/2|0.5", 2),
    ],
)
def test_the_line_at_fault_is_the_one_named(read, text, line, gap):
    for column in None, 2:
        with pytest.raises(UserError, match=f", line {line}: .*missing"):
            read(text.replace("|", gap).replace("/", "\n"), column)


@pytest.mark.parametrize("dtype", "df")
def test_a_header_that_pandas_numbers_is_not_taken_for_a_tap(read, rng, dtype):
    pandas = pytest.importorskip("pandas")
    for taps in rng.normal(0, 0.3, 9).astype(dtype), np.array([0.5, 1, 0.5], dtype):
        for columns in [taps], [np.arange(len(taps)), taps], [-taps, taps]:
            text = pandas.DataFrame(dict(enumerate(columns))).to_csv(index=False)
            with pytest.raises(UserError, match=r"line 1: .*pandas.*remove the line"):
                read(text, len(columns) if len(columns) > 1 else None)
            assert_allclose(read(text.partition("\n")[2], len(columns)), taps, rtol=1e-6)
    assert_array_equal(read("0.0\n1.0\n0.5"), [0, 1, 0.5])
    assert_array_equal(read("0\n1\n0.123456789"), [0, 1, 0.123456789])
    assert_array_equal(read("0,1\n1,0.123456789\n2,0.5"), [1, 0.123456789, 0.5])


def test_naming_the_only_column_settles_a_leading_zero(read, rng):
    taps = np.r_[0, rng.uniform(0.1, 1, 9)]
    np.savetxt(file := io.BytesIO(), taps, fmt="%.10g")
    with pytest.raises(UserError, match="--column 1"):
        read(file.getvalue())
    assert_allclose(read(file.getvalue(), 1), taps, rtol=1e-9)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("radix=10;\ncoefficient_width=8;\ncoefdata=\n1,\n2,\n1;", "lines 1, 2"),
        ("fs=48000\n1\n2\n1", "line 1"),
        ("gain=0.5\n1\n#0.5\n2\n1", "lines 1, 3"),
        ("Run 7 of the low-pass\nh1\n1\n2 # of 3\n1", "line 1"),
        ("#ERROR\t0.5\n0\t1\n1\t2\n2\t1", "line 1"),
        ("g = 0.5\nh = np.array([1,\n# 0.5,\n2, 1],\ndtype=np.float32)", "lines 1, 3"),
        (REW.format(length=3, taps="1\n* 0.5\n2\n1"), "line 10"),
        ("# 1\n" * 30 + "1\n2\n1", "20 and 10 more"),
    ],
)
def test_a_skipped_line_that_holds_a_number_is_named(cli, stereo, tmp_path, text, named):
    (tmp_path / "taps.txt").write_text(text)
    status, out, err = cli("filter", "--json", "in.wav", "taps.txt", "o.wav")
    assert (status, json.loads(out)["taps"]) == (0, 3)
    assert f"{named} are not read as taps" in err


def test_a_zero_before_short_decimals_is_a_tap_with_a_note(cli, stereo, tmp_path):
    (tmp_path / "taps.txt").write_text("0\n0.5\n0.25\n")
    status, out, err = cli("filter", "--json", "in.wav", "taps.txt", "o.wav")
    assert (status, json.loads(out)["taps"], "pandas" in err) == (0, 3, True)


@pytest.mark.parametrize(
    ("step", "noted"),
    [
        *((step, False) for step in (1, 1 / RATE, 1e3 / RATE, 1e6 / RATE)),
        *((step, True) for step in (1 / 48000, 1e-3, 1 / 360, 0.125, 125)),
    ],
)
def test_times_for_another_rate_get_a_note(cli, stereo, tmp_path, step, noted):
    rows = (f"{i * step:.6g},{tap}\n" for i, tap in enumerate(TAPS))
    (tmp_path / "taps.txt").write_text("time,h\n" + "".join(rows))
    status, _, err = cli("filter", "in.wav", "taps.txt", "o.wav")
    assert (status, f"{RATE} Hz" in err) == (0, noted)


def random_file(rng):
    """Its text, its taps, and whether a refusal would be a fault."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    count = pick(1, 2, 3, 4, 7, 30)
    taps = pick(
        rng.normal(0, 0.3, count), rng.normal(0, 50, count), rng.integers(-4, 5, count) / pick(1, 4)
    )
    taps[rng.random(count) < 0.1] = 0
    spelling = pick("{!r}", "{:g}", "{:.6f}", "{:.3e}", "{:+.4E}", "{:.2f}")
    cells = [spelling.format(float(tap)) for tap in taps]
    taps, kind = np.array(cells, float), pick("list", "column", "table", "array", "rew")
    if kind == "array":
        form, suffix, gap = pick(
            ("const float h[%d] = {{{}}};" % count, pick("", "f"), ","),  # noqa: UP031
            ("h = [{}]", "", ","),
            ("h = np.array([\n{}\n])", "", ","),
            ("h = [{}];", "", pick(" ", ";")),
        )
        gap += pick(" ", " ", "\n", "")
        return form.format(gap.join(cell + suffix for cell in cells)), taps, gap != ","
    point, gap = pick(
        (".", ","), (".", ", "), (".", ";"), (".", "\t"), (".", " "), (",", ";"), (",", "\t")
    )
    sure = (point == "." and any("." in cell for cell in cells)) or (gap in ";\t" and point == ".")
    cells = [
        pick(cell, cell, cell.replace("-", "\N{MINUS SIGN}")).replace(".", point) for cell in cells
    ]
    if kind == "rew":
        return REW.format(length=count, taps="\n".join(cells)), taps, True
    header, ending = (
        pick("", "h", "Amplitude", "# made with firwin, 3 dB"),
        pick("", "", gap.strip()),
    )
    lines = [gap.join(cells)] if kind == "list" else cells
    if kind == "table":
        header = pick(
            gap.join(pick(("n", "h"), ("Time [s]", "Amplitude"), ("index", "value"))),
            "" if count > 2 else f"n{gap}h",
        )
        places = pick(range(count), range(1, count + 1), np.arange(count) / 48000)
        lines = [
            f"{place:.6g}".replace(".", point) + gap + cell
            for place, cell in zip(places, cells, strict=True)
        ]
    return "\n".join([header, *(line + ending for line in lines)]), taps, sure


@pytest.mark.parametrize("seed", range(8))
def test_random_taps_come_back_or_are_refused(read, seed):
    rng, accepted = np.random.default_rng(seed), 0
    savings = itertools.product(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"], ["\n", "\r\n", "\r"]
    )
    for encoding, end in itertools.islice(itertools.cycle(savings), 600):
        text, taps, sure = random_file(rng)
        text = text.replace("\N{MINUS SIGN}", "-") if encoding == "cp1252" else text
        try:
            got = read(text.replace("\n", end).encode(encoding))
        except UserError:
            assert not (sure and taps.any()), text
            continue
        assert_allclose(got, taps, rtol=0, err_msg=text, strict=True)
        accepted += 1
    assert accepted > 480


@pytest.mark.slow
def test_mutated_files_never_crash(read, rng):
    pieces = [*'0123456789.,;-+eEf[]{}()="#%*/\n\t \0', "np.", "* Data start", "1e308", "\xff"]
    accepted = 0
    for _ in range(6000):
        raw = WRITTEN[rng.integers(len(WRITTEN))]
        raw = bytearray(raw if isinstance(raw, bytes) else raw.encode())
        for _ in range(rng.integers(1, 5)):
            at = rng.integers(len(raw) + 1)
            raw[at : at + rng.integers(4)] = pieces[
                rng.integers(len(pieces))
            ].encode() * rng.integers(3)
        try:
            taps = read(bytes(raw), [None, None, 1, 2][rng.integers(4)])
        except UserError:
            continue
        assert (taps.ndim, np.isfinite(taps).all()) == (1, True)
        accepted += 1
    assert accepted > 300
