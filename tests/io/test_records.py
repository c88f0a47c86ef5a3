import os
from pathlib import Path

import numpy as np
import pytest

from jaxrel.io.ground_motions import rows
from jaxrel.io.text import parse_number
from jaxrel.structures import GroundMotion, read_record

RECORDS = Path(os.environ.get("JAXREL_RECORDS", Path(__file__).parents[3] / "shared/records"))
VALUES = np.round(0.3 * np.sin(np.arange(60) / 3 + 0.2) * np.exp(-np.arange(60) / 50), 5)
TITLE = (
    "PEER STRONG MOTION DATABASE RECORD\nMADE UP 01/02/03 1231, BAHÍA, 360\nACCELERATION TIME HISTORY IN UNITS OF G\n"
)


def wrapped(spelling="{:15.7E}", width=5, values=VALUES):
    return "".join("".join(map(spelling.format, values[i : i + width])) + "\n" for i in range(0, len(values), width))


def timed(row="{:.2f},{}"):
    return "".join(row.format(0.02 * i, value) + "\n" for i, value in enumerate(VALUES))


AT2 = TITLE + "NPTS=   60, DT= .02000 SEC\n" + wrapped()
WITH_STEP = {
    "old PEER": AT2.replace(" 0.", "  .").replace("-0.", " -."),
    "first NGA": TITLE + "60    0.0200    NPTS, DT\n" + wrapped(width=7),
    "NGA-West2": TITLE + "NPTS=     60, DT=   0.020 SEC,     \n" + wrapped() + "*** END OF DATA ***\n",
    "run together": TITLE + "NPTS=60, DT=0.02\n" + wrapped("{: .5E}", 8),
    "csv": timed(),
    "titles that name other quantities": "Units: cm, sec\ndt = 0.02\nVelocity pulse record\n" + wrapped("{}", 1),
    "code fence": f"```csv\n{timed()}```\n",
    "titles": "Station 12\n2024\nExported today\n\ntime (s),acc (g)\n" + timed() + "\n,\n",
    "quoted": '"t","a"\n' + timed('"{:.2f}","{}"'),
    "semicolons": "t;a\n" + timed("{:.2f};{};").replace(".", ","),
    "quoted decimal commas": "t,a\n" + timed('"{:.2f}"_"{}"').replace(".", ",").replace("_", ","),
    "rows quoted whole": timed('"{:.2f},{}"'),
    "commas and tabs": timed("{:.2f},\t{}"),
    "tabs": timed("{:.2f}\t{}").replace(".", ","),
    "spaces": "# t a\n" + timed("  {:.2f}   {} ").replace("-", "\N{MINUS SIGN}"),
    "bare exponent": "NPTS= 60, DT= 2.E-02 SEC\n" + wrapped(),
    "fraction": "DT = 1/50 s\n" + wrapped(),
    "ESM": "SAMPLING_INTERVAL_S: 0.020000\nNDATA: 60\n" + wrapped(width=1),
    "step in a title": "dt = 20 (ms)\n" + wrapped(width=1),
}
WITHOUT_STEP = {
    "one a line": wrapped("{}", 1),
    "five a line": wrapped(),
    "a long line and a short one": wrapped(width=50),
    "two a line": wrapped(width=2),
    "one line": wrapped("{},", 60),
    "fortran": wrapped().replace("E", "D"),
    "fixed width": wrapped("{:8.5f}", 8),
    "decimal commas": wrapped("{}", 1).replace(".", ","),
    "count first": "60\n" + wrapped("{}", 1),
    "numbered": "".join(f"{i} {value}\n" for i, value in enumerate(VALUES, 1)),
}


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, **options):
        (tmp_path / "record").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_record(tmp_path / "record", **options)

    return save_and_read


@pytest.mark.parametrize("form", [*WITH_STEP, *WITHOUT_STEP])
def test_layouts(read, form):
    text = (WITH_STEP | WITHOUT_STEP)[form]
    for newline in ("\n", "\r\n", "\r"):
        motion = read(text.replace("\n", newline), dt=None if form in WITH_STEP else 0.02)
        np.testing.assert_array_equal(motion.accelerations, VALUES)
        assert motion.dt == 0.02
    if form in WITHOUT_STEP:
        with pytest.raises(ValueError, match="time step is missing"):
            read(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"])
def test_encodings(read, encoding):
    for text in (AT2, timed()):
        np.testing.assert_array_equal(read(text.encode(encoding)).accelerations, VALUES)


@pytest.mark.parametrize("first_line", ["60 0.02", "0.02 60", "60, .020"])
def test_a_first_line_of_count_and_step(read, first_line):
    separator = "," if "," in first_line else " "
    for body in (timed(f"{{0:.2f}}{separator}{{1}}"), timed("{1}")):
        motion = read(f"{first_line}\n{body}")
        np.testing.assert_array_equal(motion.accelerations, VALUES)
        assert motion.dt == 0.02
        with pytest.raises(ValueError, match="count of 70 points"):
            read(f"{first_line.replace('60', '70')}\n{body}")


@pytest.mark.parametrize("first_lines", ["60\n0.02\n", "0.02\n60\n"])
def test_count_and_step_on_two_lines(read, first_lines):
    motion = read(first_lines + timed("{1}"))
    np.testing.assert_array_equal(motion.accelerations, VALUES)
    assert motion.dt == 0.02


@pytest.mark.parametrize("titles", ["", "A title, with a comma\n" * 5])
def test_a_short_column_of_decimal_commas(read, titles):
    assert read(titles + "0,1\n0,2\n", dt=0.02).accelerations.tolist() == [0.1, 0.2]


def test_padding_with_nuls(read):
    for text in (AT2, timed(), timed().rstrip()):
        np.testing.assert_array_equal(read(text + "\0" * 700).accelerations, VALUES)


@pytest.mark.parametrize("decimals", [0, 2])
@pytest.mark.parametrize(
    ("row", "grouping", "decimal"),
    [('{},"{}"', ",", "."), ("{};{}", ".", ","), ("{};{}", "\xa0", ","), ("{}\t{}", ",", "."), ("{};{}", "'", ".")],
)
def test_grouped_thousands(read, row, grouping, decimal, decimals):
    values, marks = np.round(2500 * np.sin(np.arange(60)), decimals), {ord(","): grouping, ord("."): decimal}
    cells = [(f"{index * 0.02:.2f}", f"{value:,.{decimals}f}") for index, value in enumerate(values)]
    text = "".join(row.format(*(cell.translate(marks) for cell in pair)) + "\n" for pair in cells)
    np.testing.assert_array_equal(read(text).accelerations, values)


def test_marks_that_may_group_thousands_are_refused(read):
    with pytest.raises(ValueError, match="may group thousands"):
        read("950\n1,250\n-1,417\n-30\n" * 10, dt=0.01)


def test_a_row_of_units_without_one_of_acceleration(read):
    assert read("time,EW (g),NS (g)\ns,-,-\n" + timed("{0:.2f},{1},0"), component="EW").unit == "g"


def test_choosing_a_column(read):
    indexed = ",time,acc\n" + "".join(f"{i},{line}\n" for i, line in enumerate(timed().split()))
    assert read(indexed, column=3).dt == 0.02
    components = "".join(f"{-value},{value},{value / 2}\n" for value in VALUES)
    for text in (components, "EW,NS,UD\n" + components, timed("{0:.2f},{1},0.5")):
        with pytest.raises(ValueError, match="column="):
            read(text, dt=0.02)
        np.testing.assert_array_equal(read(text, dt=0.02, column=2).accelerations, VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (AT2.replace("=   60", "=   61"), "count of 61 points, but the file holds 60"),
        (AT2.rsplit("\n", 2)[0], "count of 60 points, but the file holds 55"),
        (AT2.replace(".02000", ".01000"), "0.02 by the dt argument, but 0.01 by the header"),
        (AT2.replace("ACCELERATION", "VELOCITY"), "velocity history"),
        (timed().replace("0.10,", "0.11,"), "equal steps, but line 6"),
        (timed().replace(f",{VALUES[4]}", ","), "line 5 has 1 values"),
        (timed().replace(f",{VALUES[4]}", ",NaN"), "line 5 has 'NaN'"),
        (timed().replace(f",{VALUES[0]}\n", ",n/a\n"), "line 1 has 'n/a'"),
        (wrapped("{}", 1).replace(str(VALUES[0]), "0.O5", 1), "line 1 has '0.O5'"),
        (wrapped("{}", 1).replace(f"{VALUES[9]}\n", "\n"), "line 10 is empty"),
        (wrapped("{:.5f}", 5, abs(VALUES)), "line 1 has .* where a number belongs"),
        (timed("{:.2f},"), "times and no accelerations"),
        ("t,a\nabout " + timed(), "line 2 has 'about"),
        ("t,a\nabout " + timed("{:.2f},{:.0f}"), "line 2 has 'about"),
        ("dt = 20\n" + wrapped(), "cannot be in seconds"),
        (wrapped(width=60, values=np.append(0.02 * np.arange(60), VALUES)), "line 1 holds the times"),
        (wrapped(width=4, values=np.column_stack([0.02 * np.arange(60), VALUES]).ravel()), "several times"),
        ("60 0.7\n" + wrapped(), "line 1 has 2 values"),
        (AT2 + AT2, "line 17"),
        ("", "no rows of numbers"),
        (b"PK\x03\x04", "not a text file"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_a_damaged_or_ambiguous_file_names_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, dt=0.02)


def test_ground_motion_checks_itself():
    assert len(GroundMotion(VALUES, 0.1).until(0.3).accelerations) == 4
    for values, dt in [(VALUES, 0), (VALUES, None), ([1, np.nan], 0.1), ([1], 0.1)]:
        with pytest.raises(ValueError):
            GroundMotion(values, dt)


@pytest.mark.parametrize(
    "title",
    [
        "Time Increment (s) : 0.005",
        "SAMPLING INTERVAL (sec) : 0.005",
        "60 points at equal spacing of 0.005 sec",
        "Sampling Freq(Hz) 200Hz",
        "# sample_rate = 0.2 kHz",
        "Sampling rate: 0.005 s",
        "time step [ms], 5",
        "Data at 0.005 sec intervals",
        "200 samples per second",
        "Delta t = 5e-3",
    ],
)
def test_a_step_in_the_header_is_used_and_another_is_refused(read, title):
    assert read(f"{title}\n{wrapped()}").dt == 0.005
    with pytest.raises(ValueError, match=r"0\.02 by the dt argument, but 0\.005 by the header"):
        read(f"{title}\n{wrapped()}", dt=0.02)


def test_two_steps_in_the_header_need_a_choice(read):
    text = "Original dt = 0.005\nResampled to dt = 0.02\n" + wrapped()
    with pytest.raises(ValueError, match="Pass the right one"):
        read(text)
    assert read(text, dt=0.02).dt == 0.02


def shaking(count, smoothing, seed=0):
    noise = np.random.default_rng(seed).normal(size=count)
    return np.round(np.convolve(noise, np.hanning(smoothing + 2), "same") * np.hanning(count) / 10, 6)


@pytest.mark.parametrize("smoothing", [1, 4, 40])
@pytest.mark.parametrize("factors", [(1, 0.8, 0.6), (1, 0.98, 0.96), (1, -1, 1), (1, 0.5), (1, 2, 3, 4, 5, 6)])
def test_channels_side_by_side_are_not_interleaved(read, smoothing, factors):
    table = np.outer(shaking(2400, smoothing), factors)
    text = wrapped("{} ", len(factors), table.ravel())
    for content in (text, text.rsplit(" ", 2)[0]):
        with pytest.raises(ValueError, match=r"column=|line 2400 has"):
            read(content, dt=0.01)
    np.testing.assert_array_equal(read(text, dt=0.01, column=2).accelerations, table[:, 1])


@pytest.mark.parametrize("smoothing", [1, 4, 40])
@pytest.mark.parametrize("width", [2, 3, 5, 8])
def test_a_wrapped_series_is_not_taken_for_channels(read, smoothing, width):
    for seed, count in enumerate([240, 2400, 2401]):
        values = shaking(count, smoothing, seed)
        np.testing.assert_array_equal(read(wrapped("{} ", width, values), dt=0.01).accelerations, values)


@pytest.mark.parametrize(
    "text",
    [
        "station,t,a\n" + timed("Main St. 4,{:.2f},{}"),
        "t,a,site\n" + timed('{:.2f},{},"Ojai, CA"'),
        "t;a;note\n" + timed("{:.2f};{};ok").replace(".", ","),
        "t,a,note\n" + timed().replace(f"{VALUES[3]}\n", f"{VALUES[3]},peak\n"),
        timed("HNE {:.2f} {}"),
        timed("{:.2f} {} Z"),
        "when,a\n" + timed("2020-01-02T03:04:{:05.2f}Z,{}"),
        "when,a\n" + timed("02.01.2020 03:04:{:05.2f},{}"),
        "a,t\n" + timed("{1},{0:.2f}"),
        timed("{1} {0:.2f}"),
        timed("{:.2f}\t\t{}"),
        timed("{:.2f}\t\t{}").replace("\t\t-", "\t-"),
        timed(",{:.2f},{}"),
        "time (ms),a\n" + "".join(f"{20 * i},{value}\n" for i, value in enumerate(VALUES)),
        "t,vel (cm/s),acc (g),disp (cm)\n" + timed("{:.2f},1.5,{},2.5"),
    ],
    ids=lambda text: text[:30],
)
def test_the_accelerations_and_times_are_found_among_other_columns(read, text):
    motion = read(text)
    np.testing.assert_array_equal(motion.accelerations, VALUES)
    assert motion.dt == 0.02


def test_columns_are_counted_as_in_the_file_and_chosen_by_label(read):
    text = "site,time,EW,NS\n,s,g,gal\n" + timed("ABC,{:.2f},0.5,{}")
    for choice in ({"column": 4}, {"component": "ns"}, {"component": 2}):
        motion = read(text, **choice)
        np.testing.assert_array_equal(motion.accelerations, VALUES)
        assert motion.unit == "cm/s2"
    for column in (1, 2, 5):
        with pytest.raises(ValueError, match="holds no accelerations"):
            read(text, column=column)


def test_what_was_skipped_is_listed(read):
    assert read("Site 12\n2024\nname,t,a\n" + timed("ABC,{:.2f},{}") + "# checked\nEND\n").skipped == (
        "line 1: title 'Site 12'",
        "line 2: title '2024'",
        "line 3: title 'name,t,a'",
        "line 64: comment '# checked'",
        "line 65: comment 'END'",
        "column 1: text",
        "column 2: times or a counter",
    )


ESM = "STREAM: HNE\nSAMPLING_INTERVAL_S: 0.020\nNDATA: 60\nUNITS: cm/s^2\nPGA_CM/S^2: {}\nDATA_TYPE: ACCELERATION\n"
ESM = ESM.format(-abs(VALUES).max()) + wrapped("{}", 1)


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        (AT2, "g"),
        (ESM, "cm/s2"),
        ("t (s),acc (m/s²)\n" + timed(), "m/s2"),
        ("Units: gal\n" + timed(), "cm/s2"),
        ("Acceleration in in/sec/sec\n" + timed(), "in/s2"),
        ("PGA = 0.3 g\n" + timed(), None),
        ("Units of g/10\n" + timed(), None),
        ("Units: g x 1000\n" + timed(), None),
        ("t,acc (0.001 g)\n" + timed(), None),
        (timed(), None),
    ],
    ids=lambda value: str(value)[:25],
)
def test_the_unit_is_the_files_own_unless_another_is_asked_for(read, text, unit):
    motion = read(text)
    np.testing.assert_array_equal(motion.accelerations, VALUES)
    assert motion.unit == motion.until(0.1).unit == unit
    if unit is None:
        with pytest.raises(ValueError, match="file_unit="):
            read(text, unit="g")
        np.testing.assert_allclose(read(text, unit="g", file_unit="gal").accelerations, VALUES / 980.665)
    else:
        factor = {"g": 9.80665, "cm/s2": 0.01, "m/s2": 1, "in/s2": 0.0254}[unit]
        np.testing.assert_allclose(read(text, unit="m/s^2").accelerations, factor * VALUES)
        with pytest.raises(ValueError, match="by the file_unit argument"):
            read(text, file_unit="ft/s2")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ESM.replace("2: -0.", "2: -1."), "gives a peak"),
        (ESM.replace("cm/s^2", "cm/s").replace("ACCELERATION", "VELOCITY"), "velocity"),
        (ESM.replace("ACCELERATION", "ACCELERATION RESPONSE SPECTRUM"), "spectrum"),
        (AT2.replace("OF G", "OF G, PGA= .48431 G"), "gives a peak"),
        (AT2.rstrip()[:-4], "ends inside a number"),
        (AT2.rstrip()[:-1], "ends inside a number"),
        ("t,Displacement\n" + timed(), "displacement"),
        ("Units: cm/sec\n" + timed(), "velocity"),
        ("dt\n0.02\n" + wrapped("{}", 1), "line 2 may be the value"),
        (wrapped("{}", 1).replace(f"\n{VALUES[9]}", f"\n#{VALUES[9]}"), "line 10 is a comment that holds numbers"),
        (wrapped("EW,{}", 1) + wrapped("NS,{}", 1), "may not be one series"),
        ("scale,0.5\n" + wrapped("EW,{}", 1), "may not be one series"),
        (timed("{:.2f},{},NaN"), "line 1 has 'NaN'"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_what_is_not_a_whole_series_of_accelerations_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, dt=0.02)


@pytest.mark.parametrize("cell", ['""', "-", "about 0.05", "0.05 (estimated later)"])
def test_a_title_that_may_be_the_first_value_is_reported(read, cell):
    with pytest.warns(UserWarning, match="line 2, .* was skipped as a title"):
        read(f"acc\n{cell}\n" + wrapped("{}", 1), dt=0.02)


def test_a_long_file_is_not_parsed_cell_by_cell(read, monkeypatch):
    calls = []
    monkeypatch.setattr(rows, "parse_number", lambda text: calls.append(text) or parse_number(text))
    values = shaking(50_000, 4)
    for spelling, width in [("{}", 1), ("{:9.6f}", 8)]:
        np.testing.assert_array_equal(read(wrapped(spelling, width, values), dt=0.01).accelerations, values)
    assert 0 < len(calls) < len(values) / 5


@pytest.mark.skipif(not RECORDS.exists(), reason="real records are not distributed with jaxrel")
@pytest.mark.parametrize(
    ("name", "count", "dt", "peak"),
    [
        ("NR94cnp.txt", 2495, 0.01, 0.4202872),
        ("ALH360.AT2", 3000, 0.02, 0.07982346),
        ("NIS090.AT2", 4096, 0.01, 0.502749),
        ("RSN8883_14383980_13849090.AT2", 16396, 0.005, 0.095678815),
    ],
)
def test_real_records(name, count, dt, peak):
    motion = read_record(RECORDS / name, dt=dt if name.endswith("txt") else None)
    assert (len(motion.accelerations), motion.dt, abs(motion.accelerations).max()) == (count, dt, peak)


@pytest.mark.skipif(not RECORDS.exists(), reason="real records are not distributed with jaxrel")
@pytest.mark.parametrize(
    ("name", "counts", "dt", "peaks"),
    [
        ("AOM0011801241951.EW", [10200], 0.01, [4.078]),
        ("20180212_211557_WPWS_20.V2A", [5800] * 3, 0.02, [4.16, 19.4, 2.73]),
        ("CE36456.V2", [3251, 3250, 3250], 0.02, [267.957, 94.805, 256.231]),
        ("Cosmos12TimeSeriesTest.v1", [7000], 0.01, [161.962]),
        ("0111a.smc", [6001], 0.005, [104.41]),
        ("2-ECU.dat", [6000] * 3, 0.02, [1.196, 2.931, 2.811]),
    ],
)
def test_real_agency_records(name, counts, dt, peaks):
    for number, (count, peak) in enumerate(zip(counts, peaks, strict=True), 1):
        motion = read_record(RECORDS / name, component=number, unit="gal")
        assert (len(motion.accelerations), motion.dt) == (count, dt)
        assert abs(motion.accelerations).max() == pytest.approx(peak, abs=5e-4)
