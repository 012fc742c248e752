"""The layouts that historians and concentrators write."""

import csv

import numpy as np
import pytest

from slicd.errors import InputError
from tests.needs import shared
from tests.sources.tables.exports import (
    KINDS,
    NAMES,
    START_US,
    cells,
    instants_us,
    iso,
    labels,
    moments,
    network,
    phasors,
    plain,
    read,
    rows,
    text,
)


def test_the_field_recording():
    path = shared("data/field/isone_case3_two_lines.csv")
    table = np.array(list(csv.reader(path.read_text().splitlines()))[4:], float)
    got = read(path)
    assert got.layout.channels[:3] == ("Sub:4:Ln:4-6/V", "Sub:4:Ln:4-6/I", "Sub:6:Ln:4-6/V")
    assert got.layout.period_s == 1 / 30
    polar = table[:, 1:].reshape(5400, 4, 5)[:, :, 1:].reshape(5400, 8, 2)
    assert got.holds(polar[..., 0] * ([1e3, 1] * 4) * np.exp(1j * np.radians(polar[..., 1])))
    assert np.array_equal(got.time_us, np.round(table[:, 0] * 1e6))


@pytest.mark.parametrize(
    ("magnitude", "angle"),
    [
        ("{} Magnitude", "{} Angle"),
        ("{}_mag", "{}_ang"),
        ("{}.MAG", "{}.ANG"),
        ("{}:Magnitude", "{}:Phase Angle"),
        ("{}Mag", "{}Ang"),
        ("{}_m", "{}_a"),
        ("Magnitude {}", "Angle {}"),
        ("{} (Magnitude)", "{} (Angle)"),
        ("{} RMS", "{} Phase"),
        ("{} Magnitude", "{} Angle [deg]"),
        ("{}_mag", "{}_ang_deg"),
        ("{}", "{} Angle (°)"),
    ],
)
def test_one_header_row(magnitude, angle):
    got = read(text(["Time", *labels(magnitude, angle)], *rows()))
    assert (got.layout.channels, got.layout.kinds) == (NAMES, KINDS)
    assert got.holds()
    assert got.is_on_time()


def test_labels_that_differ_only_in_their_unit():
    units = ["kV", "rad", "A", "rad"] * 2
    header = [f"{name} ({unit})" for name, unit in zip(labels("{}", "{}"), units, strict=True)]
    got = read(text(["Time", *header], *rows(per_volt=1e-3, degrees=False)))
    assert got.layout.channels == NAMES
    assert got.holds()


def test_a_phase_letter_is_no_unit_and_a_place_is_no_word():
    names = ("MAGNOLIA V Phase A", "ANGUS I Phase A", "MAGNOLIA V (A)", "ANGUS I (A)")
    header = [
        label.replace("|", word)
        for n in names
        for word in (" Mag ", " Angle ")
        for label in [n.replace(" V ", " V|").replace(" I ", " I|")]
    ]
    got = read(text(["Time", *header], *rows()))
    assert (got.layout.channels, got.layout.kinds) == (names, KINDS)


def test_real_and_imaginary_parts():
    table = [
        [iso(m), *(f"{part:.9g}" for x in row for part in (x.real, x.imag))]
        for m, row in zip(moments(), phasors(), strict=True)
    ]
    assert read(text(["Time", *labels("{} Real", "{} Imag")], *table)).holds()


def test_names_above_words_above_units():
    header = (
        ["", *labels("{}", "")],
        ["Time", *labels("Magnitude", "Angle")],
        ["", *["kV", "deg", "kA", "deg"] * 2],
    )
    got = read(text(*header, *rows(per_volt=1e-3, per_amp=1e-3)))
    assert got.layout.channels == NAMES
    assert got.holds()


def test_four_rows_with_a_lost_frame():
    table = [
        [f"{k / 30:.3f}", "60.01", *c[:4], "60.01", *c[4:]]
        for k, row in enumerate(phasors())
        for c in [cells(row, per_volt=1e-3)]
    ]
    table[5][1:6] = ["0", "NaN", "NaN", "NaN", "NaN"]
    header = (
        ["Time", *["S:1"] * 5, *["S:2"] * 5],
        ["T", *["F", "VM", "VA", "IM", "IA"] * 2],
        ["sec", *["HZ", "KV", "DEG", "AMP", "DEG"] * 2],
        ["12/31/1899", *["Ln:1"] * 10],
    )
    got, expected = read(text(*header, *table)), phasors()
    expected[5, :2] = np.nan
    assert got.layout.channels == ("S:1/V", "S:1/I", "S:2/V", "S:2/I")
    assert got.holds(expected)
    assert "left out" not in got.notes


@pytest.mark.parametrize(
    "stamp", [lambda m: f"{m.timestamp() % 60:.4f}", lambda m: f"{m:%m/%d/%y %H:%M:%S.%f}"[:-3]]
)
def test_jsis(stamp):
    header = (
        ["Time", *labels("{}.MAG", "{}.ANG")],
        ["Type", *["VPM", "VPA", "IPM", "IPA"] * 2],
        ["Seconds", *["kV", "DEG", "A", "DEG"] * 2],
        ["PMU", *["101"] * 4, *["102"] * 4],
    )
    got = read(text(*header, *rows(stamp=stamp, per_volt=1e-3)), name="grid_20260314_130000.csv")
    assert got.layout.channels == ("101/V", "101/I", "102/V", "102/I")
    assert got.holds()
    assert got.is_on_time()


def test_a_concentrator_s_sheet():
    """Radians, no unit, times cut to a tenth of a second, a blank name and a status."""
    header = ["Date", "Time", "Status", *labels(names=("BUS1_VR", "BUS1_IR", "", "BUS2_IR")), ""]
    table = [
        [f"{m:%d-%b-%y}", f"{m:%H:%M:%S.%f}"[:-5], "00 00", *cells(x, degrees=False), "1"]
        for m, x in zip(moments(), phasors(), strict=True)
    ]
    table[7][2] = "20 00"
    got = read(text(header, *table))
    assert got.layout.channels == ("BUS1_VR", "BUS1_IR", "column 8", "BUS2_IR")
    assert got.holds()
    assert got.is_on_time(within_us=1)
    assert np.flatnonzero(got.flagged.all(axis=1)).tolist() == [7]
    assert "radians" in got.notes


@pytest.mark.parametrize(
    ("tags", "names"),
    [
        (
            [
                f"GPA_{d}-P{p}{k}:ABB{q}{h}"
                for d in "AB"
                for k, q in ((1, "V"), (2, "I"))
                for p, h in (("M", ""), ("A", "H"))
            ],
            ("GPA_A/P1", "GPA_A/P2", "GPA_B/P1", "GPA_B/P2"),
        ),
        (
            labels("GPA_{}.MAG", "GPA_{}.ANG", ("A:V1", "A:I1", "B:V1", "B:I1")),
            ("GPA_A:V1", "GPA_A:I1", "GPA_B:V1", "GPA_B:I1"),
        ),
    ],
)
def test_openhistorian(tags, names):
    header = ['"Timestamp"', *(f'"[{k}] {tag}"' for k, tag in enumerate([*tags, "GPA_B:ABBS"], 1))]
    words = labels("{} Magnitude", "{} Phase Angle", [f"Bus 1, + {kind}" for kind in KINDS])
    descriptions = ["", *(f'"{word}"' for word in [*words, "B Status Flags"])]
    table, expected = [[*row, "0"] for row in rows(phasors(kv=230))], phasors(kv=230)
    table[3][1], table[4][3], table[9][-1] = "NaN", "", "8192"
    expected[3, 0] = expected[4, 1] = np.nan
    got = read(text(header, descriptions, *table))
    assert (got.layout.channels, got.layout.kinds) == (names, KINDS)
    assert got.holds(expected)
    assert np.argwhere(got.flagged).tolist() == [[9, 2], [9, 3]]


def test_connection_tester():
    def station(name):
        pairs = [
            f"{name} {kind} {word} {label}"
            for kind, label in (("Voltage0", "V1"), ("Current1", "I1"))
            for word in ("Angle", "Magnitude")
        ]
        return [f"{name} Status", *pairs, f"{name} Frequency", f"{name} DfDt"]

    header = ["Timestamp", *station("SUB A"), *station("SUB B"), "EOF"]
    table = [
        [iso(m), "0", *c[:4], "60", "0", "2000" if k == 20 else "800", *c[4:], "60", "0", "639090"]
        for k, (m, x) in enumerate(zip(moments(), phasors(), strict=True))
        for c in [cells(x, angle_first=True)]
    ]
    got = read(text(*table[:3], header, *table[3:50], header, *table[50:]))
    assert got.layout.channels[:2] == ("SUB A Voltage0 V1", "SUB A Current1 I1")
    assert got.holds()
    assert np.argwhere(got.flagged).tolist() == [[20, 2], [20, 3]]
    assert got.notes == ""


def test_phasorpoint():
    header = [
        "ts",
        "f",
        "dfdt",
        *labels("{}_m", "{}_a", ("v_bus", "i_oak")),
        "locked",
        "error",
        "resampled",
    ]
    table = [
        [iso(m), "50", "0", *cells(x[:2], degrees=False), "True", "False", "False"]
        for m, x in zip(moments(), phasors(kv=400), strict=True)
    ]
    table[1][-3], table[2][-2], table[3][-1] = "False", "True", "1"
    got = read(text(header, *table))
    assert got.layout.channels == ("v_bus", "i_oak")
    assert got.holds(phasors(kv=400)[:, :2])
    assert np.flatnonzero(got.flagged[:, 0]).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("names", "joint"), [(("Austin_V1LPM", "Austin_I1SPM"), "_"), (("VALPM", "IAWPM"), ":")]
)
def test_sel(names, joint):
    header = ["Timestamp", *labels(f"{{}}{joint}Magnitude", f"{{}}{joint}Angle", names)]
    table = rows(phasors()[:, :2], stamp=lambda m: iso(m).replace("-", "/"))
    got = read(text(header, *table), name="260314,130000000,UT,Austin,3378,Phasor.csv")
    assert (got.layout.channels, got.layout.kinds) == (names, KINDS[:2])
    assert got.holds(phasors()[:, :2])
    assert got.is_on_time()


def test_btrdb():
    streams = labels("{}MAG", "{}ANG", ("grid/1086/L1", "grid/1086/C1"))
    header = [
        "Timestamp (ns)",
        "Human-Readable Time (UTC)",
        *(f"{s} ({w})" for s in streams for w in ("Min", "Mean", "Count")),
    ]
    table = [
        [str(int(t) * 1000), iso(m)[:19], *(v for cell in cells(x[:2]) for v in ("0", cell, "4"))]
        for t, m, x in zip(instants_us(), moments(), phasors(), strict=True)
    ]
    got = read(text(header, *table))
    assert (got.layout.channels, got.layout.kinds) == (("grid/1086/L1", "grid/1086/C1"), KINDS[:2])
    assert got.holds(phasors()[:, :2])
    assert got.is_on_time(within_us=0)
    assert got.time_us[0] == START_US


def test_repeated_names_are_numbered():
    got = read(text(["Time", *labels(names=("V1", "I1", "V1", "I1"))], *rows()))
    assert got.layout.channels == ("V1#1", "I1#1", "V1#2", "I1#2")
    assert got.holds()


def test_a_configuration_can_name_a_column_by_its_file():
    wanted = network(("maple/A_V", "maple/A_I", "oak/A_V", "oak/A_I"))
    got = read(plain(), wanted, name="maple_20260314_130000.csv.gz")
    assert got.layout.channels == ("maple/A_V", "maple/A_I", "B_V", "B_I")


@pytest.mark.parametrize(
    ("word", "is_flagged"),
    [
        *((word, False) for word in ("0", "", "0000", "0x0800", "2048", "1024", "Good", "192")),
        *(
            (word, True)
            for word in ("8000", "2030", "a000", "32768", "4096", "0x2000", "256", "Bad")
        ),
    ],
)
def test_status_words(word, is_flagged):
    got = read(text(["Time", *labels(), "STAT"], *([*row, word] for row in rows())))
    assert got.flagged.all() == got.flagged.any() == is_flagged


def test_rows_of_several_pmus_are_refused():
    table = [
        [row[0], pmu, *part] for row in rows() for pmu, part in (("A", row[1:5]), ("B", row[5:]))
    ]
    with pytest.raises(InputError, match="several PMUs"):
        read(text(["Time", "PMU", *labels(names="VI")], *table))
