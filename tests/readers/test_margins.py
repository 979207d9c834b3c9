"""Rows of units and of totals in a profile."""

import csv
import io
from datetime import datetime

import openpyxl
import pytest

from mosaik_dcop.errors import InputError, InputWarning
from mosaik_dcop.readers.profiles import ProfileFile, read_profiles

HEADER = "time,load.3.p_kw,load.3.q_kvar\n"
DATA = "2026-06-13 08:00,1250,-500\n2026-06-13 08:15,750,2000\n"


def typed(cell):
    for kind in (float, datetime.fromisoformat):
        try:
            return kind(cell)
        except ValueError:
            pass
    return cell or None


@pytest.fixture(params=["csv", "xlsx"])
def read(request, tmp_path):
    def read(text, **keys):
        path = tmp_path / f"p.{request.param}"
        if request.param == "csv":
            path.write_text(text, encoding="utf-8")
        else:
            book = openpyxl.Workbook()
            for row in csv.reader(io.StringIO(text)):
                book.active.append([typed(cell) for cell in row])
            book.save(path)
        spec = ProfileFile(file=path.name, **keys)
        return read_profiles(spec, tmp_path, datetime(2026, 6, 13, 8))

    return read


def assert_clean(table):
    assert table.offsets_s.tolist() == [0, 900]
    assert table.columns == (("load", "3", "p_mw"), ("load", "3", "q_mvar"))
    assert table.values.tolist() == [[1.25, -0.5], [0.75, 2]]


@pytest.mark.parametrize(
    "units",
    [",kW,kvar", "-,[kW],(kVAr)", "Unit,in kW,", "yyyy-mm-dd hh:mm,KW,-", "\n[-],[-],[-]", ",kW"],
)
def test_units_that_agree_with_the_header_change_nothing(read, units):
    assert_clean(read(f"{HEADER}{units}\n{DATA}"))


@pytest.mark.parametrize(
    ("column", "unit", "meant", "value"),
    [
        ("p", "kW", "p_mw", 0.05),
        ("P", "[MW]", "p_mw", 50),
        ("P [W]", "watts", "p_mw", 50e-6),
        ("q", "(kvar)", "q_mvar", 0.05),
        ("p_max", "kW", "p_max_mw", 0.05),
        ("p_max_mw", "MW", "p_max_mw", 50),
        ("scaling", "%", "scaling", 0.5),
        ("scaling", "-", "scaling", 50),
        ("scaling", "[1]", "scaling", 50),
        ("scaling [-]", "pu", "scaling", 50),
        ("vm", "p.u.", "vm_pu", 50),
        ("vm_pu", "pu", "vm_pu", 50),
        ("price_per_mwh", "€/MWh", "price_per_mwh", 50),
    ],
)
def test_the_rows_unit_counts(read, column, unit, meant, value):
    table = read(f"time,gen.St. Ann.{column}\n,{unit}\n0,50\n")
    assert table.columns == (("gen", "St. Ann", meant),)
    assert table.values.tolist() == [[value]]


def test_units_count_for_the_time_and_for_renamed_columns(read):
    text = "t,P,Q,Air\n[h],kW,kvar,°C\n0,1250,-500,7\n0.25,750,2000,8\n"
    assert_clean(read(text, columns={"P": "load.3.p", "Q": "load.3.q_kvar"}))
    with pytest.raises(InputError, match=r"2: the unit 'kW' contradicts that of 'load.3.p_mw'"):
        read(text, columns={"P": "load.3.p_mw"})


def test_joined_files_may_repeat_their_units_but_not_change_them(read):
    part = f"time,load.3.p,load.3.q\n,kW,kvar\n{DATA}"
    assert_clean(read(part + part))
    with pytest.raises(InputError, match=r"6, column 'load.3.p': 'MW' is not a number"):
        read(part + part.replace("kW", "MW"))


@pytest.mark.parametrize(
    ("header", "units", "message"),
    [
        ("time,load.3.p_mw", ",kW", "the unit 'kW' contradicts that of 'load.3.p_mw'"),
        ("time,load.3.P [kW]", ",MW", "the unit 'MW' contradicts"),
        ("time,load.3.p_mw", ",pu", "the unit 'pu' contradicts"),
        ("time,load.3.p_kw", ",kWh", "the unit 'kWh' contradicts"),
        ("time,source.a.p_max_mw", ",kW", "the unit 'kW' contradicts"),
        ("time,gen.3.vm_pu", ",%", "the unit '%' contradicts"),
        ("time,load.3.scaling [pu]", ",%", "the unit '%' contradicts"),
        ("time [min],load.3.p_mw", "h,MW", r"the unit 'h' contradicts that of 'time \[min\]'"),
        ("time,load.3.p", ",kvar", "'kvar' is no unit for 'load.3.p'"),
        ("time,load.3.scaling", ",kW", "'kW' is no unit for"),
        ("time,gen.3.price_per_mwh", ",ct/kWh", "'ct/kWh' is no unit for"),
        ("time,gen.3.price_per_mwh", ",k€/MWh", "'k€/MWh' is no unit for"),
        ("time,load.3.p_mw", "noon,-", "'noon'"),
        ("time,load.3.p_mw", ",1", "the row has values, but no time"),
    ],
)
def test_a_unit_that_does_not_fit_is_refused(read, header, units, message):
    with pytest.raises(InputError, match=f" 2: .*{message}"):
        read(f"{header}\n{units}\n0,50\n")


def test_a_zone_among_the_units_is_not_passed_over_in_silence(read):
    with pytest.warns(InputWarning, match=r"'UTC' under the time's header.*profiles.timezone"):
        assert_clean(read(f"{HEADER}UTC,kW,kvar\n{DATA}"))


@pytest.mark.parametrize(
    "totals",
    [
        "Total,2000,1500",
        "\nSumme:,2000,1500\nMittelwert,1000,750\nMax.,1250,2000\n",
        "Grand total (0.5 h),500 kWh,#DIV/0!",
        "GESAMT,2000",
        "Σ,2000,1500\nØ,1000,750",
    ],
)
def test_labelled_totals_are_left_out(read, totals):
    assert_clean(read(f"{HEADER},kW,kvar\n{DATA}{totals}"))


def test_the_label_may_stand_in_any_column_before_the_values(read):
    two_columns = "date," + HEADER + DATA.replace(" ", ",")
    assert_clean(read(two_columns + ",Total,2000,1500\nMax,,1250,2000"))
    assert_clean(read("," + HEADER + DATA.replace("2026", "7,2026") + "Total,,2000,1500"))


@pytest.mark.parametrize("totals", [",2000,1500", ",2001,", ",2000,1500\nMax,1250,2000"])
def test_sums_without_a_label_are_left_out_with_a_warning(read, totals):
    with pytest.warns(InputWarning, match="4: left out, as it has no time and holds the sums"):
        assert_clean(read(HEADER + DATA + totals))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (DATA + "2026-06-13 08:3O,2000,1500", "4: .*08:3O"),
        (DATA + "Max 13 2026 08:30,1,1", "4: .*Max 13"),
        (DATA + "tomorrow,1,1\nTotal,2001,1501", "4: .*tomorrow"),
        (DATA + ",2000,900", "4: the row has values, but no time"),
        (DATA + "Total,2000,1500\n,3,4", "5: the row has values, but no time"),
        (DATA + ",2000,1500\n2026-06-13 08:45,0,0", "4: the row has values, but no time"),
        (DATA + "Total,2000,1500\n2026-06-13 08:45,1,1", "4: 'Total' is no time.*row 5"),
        ("0,5,0\n900,0,0\n,5,0", "4: the row has values, but no time"),
        ("Total,0,0", "no rows"),
    ],
)
def test_a_row_that_may_be_data_is_never_left_out(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(HEADER + rows)
