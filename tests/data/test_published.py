"""Files as their publishers wrote them. The true values were read from the raw cells."""

import numpy as np
import pandas as pd
import pytest

import epiplan
from epiplan._data.arrays import read_array
from epiplan._data.options import ReadOptions

AUSTRIA, BELGIUM = "at_CovidFaelle_Timeline.csv", "be_COVID19BE_CASES_MUNI.csv"
GERMANY, FRANCE, USA = "de_survstat_Data.csv", "fr_incidence-PAY-3.csv", "us_ILINet.csv"


@pytest.mark.parametrize(
    ("file", "column", "where", "periods", "days", "unknown", "total", "values"),
    [
        (
            AUSTRIA,
            "AnzahlFaelle",
            {"Bundesland": "Österreich"},
            312,
            1,
            0,
            364574,
            {"2020-03-04": 14, "2020-04-03": 398},
        ),
        (
            BELGIUM,
            "CASES",
            {"TX_DESCR_NL": "Antwerpen"},
            67,
            1,
            11,
            2037,
            {"2020-03-01": np.nan, "2020-04-08": 56},
        ),
        (
            GERMANY,
            "Influenza",
            {},
            992,
            7,
            50,
            1034229,
            {"2001-01-01": 7, "2015-12-28": 131, "2018-03-05": 47480},
        ),
        (FRANCE, "inc", {}, 1832, 7, 0, 113099387, {"2009-12-28": 96141, "2019-12-02": 25975}),
        (USA, "ILITOTAL", {}, 238, 7, 0, 13804328, {"2020-12-27": 22423, "2021-01-03": 22711}),
    ],
)
def test_agency_files(real_data, file, column, where, periods, days, unknown, total, values):
    table = epiplan.read(real_data / "agency_forms" / file, column, where=where).set_index("start")
    assert (len(table), table["value"].isna().sum(), table["value"].sum()) == (periods, unknown, total)
    assert ((table["end"] - table.index).dt.days == days - 1).all()
    np.testing.assert_array_equal(table["value"][list(values)], list(values.values()))


def test_states_and_their_nation_are_not_added(real_data):
    path = real_data / "agency_forms" / AUSTRIA
    with pytest.raises(epiplan.InputError, match="Bundesland"):
        epiplan.read(path, "AnzahlFaelle")
    with pytest.raises(epiplan.InputError, match="twice"):
        epiplan.read(path, "AnzahlFaelle", sum_rows=True)
    rates = epiplan.read(path, "SiebenTageInzidenzFaelle", where={"Bundesland": "Österreich"})
    assert rates.set_index("start")["value"]["2020-11-12"] == 565.9099


def test_counties_across_the_columns_add_up(real_data):
    path = real_data / "new_jersey/time_series_covid19_deaths_US_NJ.csv"
    counties = ["Bergen", "Essex"]
    totals = pd.read_csv(path).query("Admin2 in @counties").iloc[:, 12:].sum()
    table = epiplan.read(path, where={"Admin2": counties}, cumulative=True)
    np.testing.assert_array_equal(table["value"].cumsum(), totals)
    assert table["start"][0] == pd.Timestamp("2020-01-22")


def test_case_records_add_up(real_data):
    path = real_data / "germany/RKI_COVID19_Datenstand_2020-04-04.csv"
    truth = pd.read_csv(path).query("Bundesland == 'Bayern'").groupby("Meldedatum")["AnzahlFall"].sum()
    table = epiplan.read(path, "AnzahlFall", where={"Bundesland": "Bayern"}, sum_rows=True)
    np.testing.assert_array_equal(table["value"].dropna(), truth)


def test_matlab_and_csv_hold_the_same_matrix(real_data):
    truth = pd.read_csv(real_data / "colorado/interaction_matrix.csv", index_col=0)
    labels = [list(truth.index)] * 2
    for name in ("interaction_matrix.csv", "interactionMatrix.mat"):
        values = read_array(real_data / "colorado" / name, labels, ReadOptions())
        np.testing.assert_allclose(values, truth, atol=1e-6)
