import math

import numpy as np
import pytest

from slicd.errors import InputError
from tests.sources.tables.exports import KINDS, labels, network, phasors, plain, read, rows, text

ROOT3 = math.sqrt(3)


@pytest.mark.parametrize("configured", [None, network()], ids=["alone", "configured"])
@pytest.mark.parametrize("degrees", [True, False])
@pytest.mark.parametrize(
    ("per_volt", "said"),
    [(1, ["in V", "line to neutral"]), (1e-3, ["in kV"]), (ROOT3 / 1e3, ["in kV", "line to line"])],
)
def test_clear_evidence_settles_units_and_says_so(configured, degrees, per_volt, said):
    got = read(plain(per_volt=per_volt, degrees=degrees), configured)
    assert got.holds()
    assert all(words in got.notes for words in [*said, "degrees" if degrees else "radians"])


def test_small_angles_are_not_guessed():
    values = np.abs(phasors()[:, :2]) * np.exp(1j * np.radians([0.5, -2.0]))
    table = text(["Time", *labels()[:4]], *rows(values))
    with pytest.raises(InputError, match="--angle-unit"):
        read(table)
    assert read(table, angle_unit="deg").holds(values)


def test_unwrapped_radians_are_not_taken_for_degrees():
    table = rows(degrees=False)
    for k, row in enumerate(table):
        row[2::2] = [f"{float(angle) + k / 2}" for angle in row[2::2]]
    with pytest.raises(InputError, match="--angle-unit"):
        read(text(["Time", *labels()], *table))


def test_one_wild_angle_does_not_decide():
    table = rows(phasors(400), degrees=False)
    table[200][2] = "77"
    assert "radians" in read(text(["Time", *labels()], *table)).notes


@pytest.mark.parametrize(
    ("kv", "per_volt", "option", "answer"),
    [
        (230, 1, "--voltage-basis", {"voltage_basis": "phase"}),  # or a 132 kV system
        (400, 1e-3, "--voltage-unit", {"voltage_unit": "kV", "voltage_basis": "phase"}),  # or mains
    ],
)
def test_an_ambiguous_level_takes_an_option_or_the_configuration(kv, per_volt, option, answer):
    values = phasors(kv=kv)
    table = plain(values, per_volt=per_volt)
    with pytest.raises(InputError, match=option):
        read(table)
    assert read(table, **answer).holds(values)
    assert read(table, network(kv=kv)).holds(values)


def test_small_currents_are_not_guessed():
    with pytest.raises(InputError, match="--current-unit"):
        read(plain(per_amp=1e-3))
    assert read(plain(per_amp=1e-3), current_unit="kA").holds()


def test_per_unit_is_refused_with_a_way_out():
    table = plain(per_volt=1 / 199_186)
    with pytest.raises(InputError, match="per unit"):
        read(table, network())
    scaled = network(more="  channels: {A_V: {scale: 199186}, B_V: {scale: 199186}}")
    assert read(table, scaled, voltage_unit="V").holds(phasors() / [199_186, 1, 199_186, 1])


def test_the_file_s_own_units_win_and_an_option_wins_over_those():
    table = plain(per_volt=ROOT3 / 1e3).replace("V Magnitude", "V Magnitude (kV L-L)")
    assert read(table).holds()
    assert "voltages" not in read(table).notes
    assert read(table, voltage_basis="phase").holds(phasors() * [ROOT3, 1, ROOT3, 1])


def test_one_voltage_that_is_root_3_too_high_stays_so():
    values = phasors() * [ROOT3, 1, 1, 1]
    assert read(plain(values), network()).holds(values)


def test_a_scale_in_the_configuration_is_not_applied_twice():
    mended = network(more="  channels: {A_V: {scale: 0.57735}, B_V: {scale: 0.57735}}")
    assert read(plain(per_volt=ROOT3), mended).holds(phasors() * [ROOT3, 1, ROOT3, 1])


def test_the_configuration_tells_kinds_that_names_do_not():
    names = ("CH1", "CH2", "CH3", "CH4")
    got = read(text(["Time", *labels(names=names)], *rows(per_volt=1e-3)), network(names))
    assert got.layout.kinds == KINDS
    assert got.holds()


def test_a_wrong_mapping_does_not_change_the_kinds():
    got = read(plain(per_volt=1e-3), network(("A_I", "A_V", "B_V", "B_I")))
    assert got.layout.kinds == KINDS
    assert got.holds()


def test_units_are_settled_on_the_first_rows_that_have_values():
    table, expected = rows(phasors(9000), per_volt=1e-3), phasors(9000)
    for row in table[:8500]:
        row[1:] = [""] * 8
    expected[:8500] = np.nan
    assert read(text(["Time", *labels()], *table)).holds(expected)
