"""Small files in the manner of many agencies and spreadsheets: each is read rightly, or refused by cause."""

# ruff: noqa: E501

import pytest

import epiplan

MARCH = "03-12:5 03-13:7 03-14:9"
WEEKS = "03-02/03-08:5 03-09/03-15:7 03-16/03-22:9"
MMWR = "03-01/03-07:5 03-08/03-14:7 03-15/03-21:9"
MONTHS = "01-01/01-31:5 02-01/02-29:7 03-01/03-31:9"


@pytest.fixture
def read(tmp_path):
    def read(text, column="n", saved_as="utf-8", **options):
        path = tmp_path / "data.csv"
        path.write_bytes(text.replace("¶", "\n").encode(saved_as))
        return epiplan.read(path, column, **options)

    return read


def brief(table):
    """Periods of 2020 as `03-12:5` or `03-02/03-08:5`."""
    periods = (
        f"{start:%Y-%m-%d}" + f"/{end:%Y-%m-%d}" * (end > start) + f":{value:.10g}"
        for start, end, value in table.itertuples(index=False)
    )
    return " ".join(periods).replace("2020-", "")


@pytest.mark.parametrize(
    "spelling",
    [
        *("2020-03-{}", "2020/3/{}", "202003{}", "2020.03.{}.", "2020. 3. {}.", "{}/03/2020", "3/{}/2020"),
        *("3/{}/20", "{}.03.20", "{}-03-2020", "{}032020", "{} Mar 2020", "{}-Mar-20", "{}MAR2020"),
        *("March {}, 2020", "Mar {}th 2020", "{}. März 2020", "{} de marzo de 2020", "jeudi {} mars 2020"),
        *("{} марта 2020 г.", "{} Mart 2020", "{} Maret 2020", "{}. maaliskuuta 2020", "2020. március {}."),
        *("2020年3月{}日", "2020년 3월 {}일", "令和2年3月{}日", "R2.3.{}", "2020/3/{}(木)", "{}/03/2563"),
        *("2020-03-{}T18:00:00Z", "2020-03-{} 00:00:00+01:00", "3/{}/2020 12:00:00 AM", "Thu, {} Mar 2020"),
        *(
            "Thu Mar {} 00:00:00 CET 2020",
            "{}MAR2020:00:00:00",
            "2020-03-{}*",
            '="2020-03-{}"',
            "2020 Mar {}",
        ),
        *("2020M03D{}", "2020/03/{} 00:00:00+00", "{}/03/2020 10h00", "{}/Mar/2020", "2020-Mar-{}"),
    ],
)
def test_dates_in_any_usual_spelling(read, spelling):
    rows = "".join(f"{spelling.format(day)}\t{n}¶" for day, n in ((12, 5), (13, 7), (14, 9)))
    assert brief(read("date\tn¶" + rows)) == MARCH


@pytest.mark.parametrize(
    "spelling",
    [
        "2020-W{}",
        "2020W{}",
        "2020-{}",
        "2020{}",
        "KW {}/2020",
        "2020-S{}",
        "Week {}, 2020",
        "2020年第{}週",
        "{}/2020",
    ],
)
def test_weeks_in_any_usual_spelling(read, spelling):
    rows = "".join(f"{spelling.format(week)};{n}¶" for week, n in ((10, 5), (11, 7), (12, 9)))
    assert brief(read("week;n¶" + rows)) == WEEKS


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("1,234.5|7|12,000", [1234.5, 7, 12000]),
        ("1.234,5|7|12.000", [1234.5, 7, 12000]),
        ("1 234|1\u202f235,5|1'236", [1234, 1235.5, 1236]),
        ("1,23,456|12,345|7", [123456, 12345, 7]),
        ("1.234|0.5|2", [1.234, 0.5, 2]),
        ("85|410|930|1.204", [85, 410, 930, 1204]),
        ("１２|٣٤|1e3", [12, 34, 1000]),
        ("−4|(5)|+6", [-4, -5, 6]),
        ("12*|13 p|14 (p)|15[a]", [12, 13, 14, 15]),
        ("35%|7,5 %|1%", [0.35, 0.075, 0.01]),
        ("4|<5|..|NA|-||1-4|#N/A|suppressed|-999|≤10", [4] + [None] * 10),
    ],
)
def test_numbers_as_people_write_them(read, cells, values):
    rows = "".join(f"2020-03-{day:02};{cell}¶" for day, cell in enumerate(cells.split("|"), 1))
    assert [None if n != n else n for n in read("date;n¶" + rows)["value"]] == values


# fmt: off
FORMS = {
    "title, source and total": ("Cases by day¶Updated: 2020-04-01¶¶Date,n¶2020-03-12,5¶2020-03-13,7¶¶2020-03-14,9¶Total,21¶Source: Ministry, 2020", {}, MARCH),
    "total with a date of its own": ("date,r,n¶2020-03-12,A,5¶2020-03-13,A,7¶2020-03-14,A,9¶2020-03-20,Total,21", {}, MARCH),
    "total first, dated like the last day": ("date,n,note¶2020-03-14,21,Grand total¶2020-03-14,9,¶2020-03-13,7,¶2020-03-12,5,", {}, MARCH),
    "total with its date in words": ("date,n¶2020-03-12,5¶2020-03-13,7¶2020-03-14,9¶Total 2020-03-15,21", {}, MARCH),
    "a remark is no total": ("date,n,note¶2020-03-12,5,¶2020-03-13,7,¶2020-03-14,90,adds a total of 80", {}, "03-12:5 03-13:7 03-14:90"),
    "across, named by its title": ("Deaths by state¶State,2020-03-12,2020-03-13,2020-03-14¶A,5,7,9¶B,1,1,1", {"column": "deaths", "where": {"state": "a"}}, MARCH),
    "weeks in Finnish": ("Aika;n¶Vuosi 2020 Viikko 10;5¶Vuosi 2020 Viikko 11;7¶Vuosi 2020 Viikko 12;9", {}, WEEKS),
    "weeks in Danish": ("Uge;n¶2020-U10;5¶2020-U11;7¶2020-U12;9", {}, WEEKS),
    "the only column needs no name": ("date,beds¶2020-03-12,5¶2020-03-13,7¶2020-03-14,9", {"column": None}, MARCH),
    "a week named without its year": ("YEAR,WEEK,n¶2020,10,5¶2020,11,7¶2020,12,9", {"date_column": "week"}, WEEKS),
    "total first": ("date,n¶Total,21¶2020-03-14,9¶2020-03-13,7¶2020-03-12,5", {}, MARCH),
    "total with no label": ("date,n¶2020-03-12,5¶2020-03-13,7¶2020-03-14,9¶,21", {}, MARCH),
    "export date under the table": ("date,n¶2020-03-12,5¶2020-03-13,7¶2020-03-14,9¶¶Extracted on 20 March 2020,¶Data as of,2020-03-20", {}, MARCH),
    "header repeated": ("date,n¶2020-03-12,5¶date,n¶2020-03-13,7¶2020-03-14,9", {}, MARCH),
    "humanitarian tags": ("date,n¶#date,#affected+infected¶2020-03-12,5¶2020-03-13,7¶2020-03-14,9", {}, MARCH),
    "markdown": ("| date | n |¶|---|---|¶| 2020-03-12 | 5 |¶| 2020-03-13 | 7 |¶| 2020-03-14 | 9 |", {}, MARCH),
    "spaces": ("date        n¶2020-03-12  5¶2020-03-13  7¶2020-03-14  9", {}, MARCH),
    "row names of R": ('"date" "n"¶"1" 2020-03-12 5¶"2" 2020-03-13 7¶"3" 2020-03-14 9', {}, MARCH),
    "whole rows in quotes": ('"date,n"¶"2020-03-12,5"¶"2020-03-13,7"¶"2020-03-14,9"', {}, MARCH),
    "date of publication": ("Date_of_report;Date_of_statistics;n¶2020-04-01 10:00:00;2020-03-12;5¶2020-04-01 10:00:00;2020-03-13;7¶2020-04-01 10:00:00;2020-03-14;9", {}, MARCH),
    "date and its parts": ("dateRep,day,month,year,n¶14/03/2020,14,3,2020,9¶13/03/2020,13,3,2020,7¶12/03/2020,12,3,2020,5", {}, MARCH),
    "date and its week": ("data;semanaEpi;n¶2020-03-12;11;5¶2020-03-13;11;7¶2020-03-14;11;9", {}, MARCH),
    "date in parts": ("年,月,日,n¶2020,3,12,5¶2020,3,13,7¶2020,3,14,9", {}, MARCH),
    "month by name": ("Year,Month,Day,n¶2020,March,12,5¶2020,March,13,7¶2020,March,14,9", {}, MARCH),
    "weekly dates in parts": ("year,month,day,n¶2020,3,2,5¶2020,3,9,7¶2020,3,16,9", {}, WEEKS),
    "spreadsheet days": ("date,n¶43902,5¶43903,7¶43904,9", {}, MARCH),
    "unix times": ("timestamp,n¶1583971200000,5¶1584057600000,7¶1584144000000,9", {}, MARCH),
    "week ending": ("Week ending,n¶2020-03-08,5¶2020-03-15,7¶2020-03-22,9", {}, WEEKS),
    "week commencing": ("Week commencing,n¶2020-03-01,5¶2020-03-08,7¶2020-03-15,9", {}, MMWR),
    "saturdays": ("date,n¶2020-03-21,9¶2020-03-07,5¶2020-03-14,7", {}, MMWR),
    "one week absent": ("date,n¶2020-03-07,5¶2020-03-14,7¶2020-03-28,9", {}, "03-01/03-07:5 03-08/03-14:7 03-15/03-21:nan 03-22/03-28:9"),
    "one day absent": ("date,n¶2020-03-12,5¶2020-03-14,9¶2020-03-15,0", {}, "03-12:5 03-13:nan 03-14:9 03-15:0"),
    "absent means zero": ("date,n¶2020-03-12,5¶2020-03-14,¶2020-03-15,<5", {"missing": "zero"}, "03-12:5 03-13:0 03-14:0 03-15:nan"),
    "start and end": ("from,to,n¶2020-03-02,2020-03-08,5¶2020-03-09,2020-03-15,7¶2020-03-16,2020-03-22,9", {}, WEEKS),
    "range in a cell": ("period,n¶02/03/2020 - 08/03/2020,5¶09/03/2020 - 15/03/2020,7¶16/03/2020 - 22/03/2020,9", {}, WEEKS),
    "short range in a cell": ("period;n¶2-8 March 2020;5¶9-15 March 2020;7¶16-22 March 2020;9", {}, WEEKS),
    "german range": ("Zeitraum;n¶02.03.-08.03.2020;5¶09.03.-15.03.2020;7¶16.03.-22.03.2020;9", {}, WEEKS),
    "american range": ("period;n¶Mar 1 - Mar 7, 2020;5¶Mar 8 - Mar 14, 2020;7¶March 15-21, 2020;9", {}, MMWR),
    "week with its dates": ("Jahr;KW;Wochenende;n¶2020;10;08.03.2020;5¶2020;11;15.03.2020;7¶2020;12;22.03.2020;9", {}, WEEKS),
    "week with its first day": ("year,week,date,n¶2020,10,2020-03-01,5¶2020,11,2020-03-08,7¶2020,12,2020-03-15,9", {}, MMWR),
    "iso year and week": ("ISO_YEAR,ISO_WEEK,n¶2020,10,5¶2020,11,7¶2020,12,9", {}, WEEKS),
    "mmwr year and week": ("MMWR Year,MMWR Week,n¶2020,10,5¶2020,11,7¶2020,12,9", {}, MMWR),
    "latin american weeks": ("ano;semana epidemiológica;n¶2020;10;5¶2020;11;7¶2020;12;9", {}, MMWR),
    "brazilian weeks": ("SE,n¶202010,5¶202011,7¶202012,9", {}, MMWR),
    "year written once": ("Year,Week,n¶2020,10,5¶,11,7¶,12,9", {}, WEEKS),
    "season and week": ("Season,Week,n¶2019/20,52,3¶2019/20,1,5¶2019/20,2,7", {}, "2019-12-23/2019-12-29:3 2019-12-30/01-05:5 01-06/01-12:7"),
    "week 53 of mmwr only": ("year,week,n¶2014,53,5¶2015,1,7", {}, "2014-12-28/2015-01-03:5 2015-01-04/2015-01-10:7"),
    "months": ("month,n¶2020-01,5¶2020-02,7¶2020-03,9", {}, MONTHS),
    "months by name": ("period,n¶Jan 2020,5¶February 2020,7¶Mar-2020,9", {}, MONTHS),
    "firsts of months": ("date,n¶2020-01-01,5¶2020-02-01,7¶2020-03-01,9", {}, MONTHS),
    "across": ("Region,3/12/20,3/13/20,3/14/20,Total¶n,5,7,9,21¶m,1,1,1,3", {}, MARCH),
    "across, picked": ("State,Lat,2020-03-12,2020-03-13,2020-03-14¶A,4.5,5,7,9¶B,3.5,1,1,1", {"column": None, "where": {"state": "a"}}, MARCH),
    "across, newest first": ("geo\\time\t2020W12 \t2020W11 \t2020W10¶n\t9 p\t7 e\t5 ¶m\t: \t1\t1", {}, WEEKS),
    "across, as R names them": ("Region,X3.12.20,X3.13.20,X3.14.20¶n,5,7,9¶m,1,1,1", {}, MARCH),
    "across, year above week": ("Year,2020,,¶Week,10,11,12¶n,5,7,9¶m,1,1,1", {}, WEEKS),
    "region written once": ("region,date,n¶A,2020-03-12,5¶,2020-03-13,7¶,2020-03-14,9¶B,2020-03-12,1¶,2020-03-13,1¶,2020-03-14,1", {"where": {"region": "A"}}, MARCH),
    "date written once": ("date,region,n¶2020-03-12,B,1¶,A,5¶2020-03-13,B,1¶,A,7¶2020-03-14,B,1¶,A,9", {"where": {"region": "A"}}, MARCH),
    "date written once, summed": ("date,region,n¶2020-03-12,B,1¶,A,4¶2020-03-13,B,1¶,A,6¶2020-03-14,B,1¶,A,8", {"sum_rows": True}, MARCH),
    "code without its zero": ("date,id,n¶2020-03-12,1,5¶2020-03-12,10,1¶2020-03-13,1,7¶2020-03-14,1,9", {"where": {"id": "01"}}, MARCH),
    "namibia": ("date,iso,n¶2020-03-12,NA,5¶2020-03-12,NG,1¶2020-03-13,NA,7¶2020-03-14,NA,9", {"where": {"iso": "NA"}}, MARCH),
    "two regions added": ("date,r,n¶2020-03-12,A,2¶2020-03-12,B,3¶2020-03-13,A,7¶2020-03-13,C,1", {"where": {"r": ["A", "B"]}}, "03-12:5 03-13:nan"),
    "suppressed part of a sum": ("date,r,n¶2020-03-12,A,2¶2020-03-12,B,3¶2020-03-13,A,7¶2020-03-13,B,<5", {"sum_rows": True}, "03-12:5 03-13:nan"),
    "running totals, corrected": ("date,n¶2020-03-12,5¶2020-03-13,12¶2020-03-14,10", {"cumulative": True}, "03-12:5 03-13:7 03-14:-2"),
    "running totals, begun late": ("date,n¶2020-03-12,500¶2020-03-13,507¶2020-03-15,520", {"cumulative": True}, "03-12:nan 03-13:7 03-14/03-15:13"),
    "running totals on mondays": ("date,n¶2020-03-02,5¶2020-03-09,12¶2020-03-16,21", {"cumulative": True}, "02-25/03-02:5 03-03/03-09:7 03-10/03-16:9"),
    "daily, then weekly": ("date,n¶2020-03-01,1¶2020-03-02,1¶2020-03-09,7¶2020-03-16,7¶2020-03-23,7", {}, "03-01:1 03-02:1 03-03/03-09:7 03-10/03-16:7 03-17/03-23:7"),
    "weeks in words": ("date,n¶w/c 1 Mar 2020,5¶Week ending 14 March 2020,7¶Week of 2020-03-15,9", {}, MMWR),
    "most weeks absent": ("date,n¶2020-03-07,5¶2020-03-21,7¶2020-04-11,9", {"until": "2020-03-21"}, "03-01/03-07:5 03-08/03-14:nan 03-15/03-21:7"),
    "twice a week": ("date,n¶2020-03-03,5¶2020-03-06,7¶2020-03-10,9¶2020-03-13,1", {"date_marks": "end"}, "03-01/03-03:5 03-04/03-06:7 03-07/03-10:9 03-11/03-13:1"),
    "months from the tenth": ("date,n¶2020-03-10,5¶2020-04-10,7¶2020-05-10,9", {"date_marks": "start"}, "03-10/04-09:5 04-10/05-09:7 05-10/06-08:9"),
    "a date that stands for none": ("date,n¶1900-01-01,50¶2020-03-12,5¶2020-03-13,7¶2020-03-14,9", {}, MARCH),
    "a label in two cases": ("date,r,n¶2020-03-12,Wien,5¶2020-03-13,WIEN,7¶2020-03-14,Wien ,9", {"where": {"r": "Wien"}}, MARCH),
    "order of dates given": ("date,n¶03/04/2020,5¶04/04/2020,7", {"date_order": "dmy"}, "04-03:5 04-04:7"),
    "decimal mark given": ("date,n¶2020-03-12,1.234", {"decimal": ","}, "03-12:1234"),
    "decimal mark from another column": ("date;n;rate¶2020-03-12;1.234;0,5", {}, "03-12:1234"),
    "counts with thousands commas": ('date,n¶2020-03-12,"1,234"¶2020-03-13,"12,345"¶2020-03-14,987', {}, "03-12:1234 03-13:12345 03-14:987"),
}
REFUSALS = {
    "day or month": ("date,n¶03/04/2020,5¶04/04/2020,7¶05/04/2020,9", {}, "ambiguous.*--date-order"),
    "decimal or thousands": ("date,n¶2020-03-12,1.234¶2020-03-13,2.345", {}, "line 2.*ambiguous.*--decimal"),
    "small whole numbers settle nothing": ("date,n¶2020-03-12,1.234¶2020-03-13,2", {}, "ambiguous.*--decimal"),
    "both marks": ("date;n¶2020-03-12;1.5¶2020-03-13;2,5", {}, "line 3.*decimal"),
    "week or day": ("date,n¶200330,5¶200331,7¶200401,9", {}, "a week, or a day"),
    "two columns need a name": ("date,m,n¶2020-03-12,5,6", {"column": None}, "No column of values"),
    "week or month": ("period,n¶2020-03,5¶2020-04,7", {}, "week or a month.*--weeks"),
    "several regions": ("date,region,n¶2020-03-12,A,5¶2020-03-12,B,7", {}, 'line 3.*--where "region=A"'),
    "several regions, date written once": ("date,region,n¶2020-03-12,A,5¶,B,7¶2020-03-13,A,5¶,B,7", {}, "--where"),
    "repeated row": ("date,n¶2020-03-12,5¶2020-03-12,5", {}, "line 3.*same date"),
    "total among its parts": ("date,r,n¶" + "".join(f"2020-03-0{d},A,9¶2020-03-0{d},B,8¶2020-03-0{d},X,17¶" for d in "123"), {"sum_rows": True}, "twice"),
    "named total among its parts": ("date,r,n¶2020-03-01,A,1¶2020-03-01,B,2¶2020-03-01,Total,4", {"sum_rows": True}, "twice"),
    "two kinds of date": ("onset,report,n¶2020-03-12,2020-03-15,5¶2020-03-13,2020-03-14,7", {}, "--date-column"),
    "no such day": ("date,n¶2020-02-28,5¶2020-02-30,7", {}, "line 3.*2020-02-30"),
    "no such week": ("week,n¶2021-W52,5¶2021-W53,7", {"weeks": "iso"}, "line 3.*W53"),
    "no year": ("date,n¶12 Mar,5¶13 Mar,7", {}, "year"),
    "no year, with dots": ("date;n¶12.03;5¶13.03;7", {}, "year"),
    "calendar year with a week that crosses it": ("year,week,n¶2020,52,5¶2020,53,7¶2021,53,9¶2021,1,9", {}, "line 4"),
    "mistyped year": ("date,n¶2020-03-12,5¶2020-03-13,5¶2002-03-14,7¶2020-03-15,5¶2020-03-16,5", {}, "line 4.*year"),
    "weeks past new year, with no year": ("week,n¶51,5¶52,7¶1,9", {}, "no year"),
    "fractions beside hundreds": ("date,n¶2020-03-12,120¶2020-03-13,130¶2020-03-14,140¶2020-03-15,125.375", {}, "ambiguous"),
    "a second table": ("date,n¶2020-03-12,5¶¶date,deaths¶2020-03-13,1", {}, "line 4.*Another table"),
    "all that came before": ("date,n¶Before 12/03/2020,50¶13/03/2020,7¶14/03/2020,3", {}, "line 2"),
    "all up to a date": ("date,n¶to 12 Mar 2020,50¶13 Mar 2020,7¶14 Mar 2020,3", {}, "line 2"),
    "the season's year": ("year,week,n¶2019,51,5¶2019,52,7¶2019,1,4¶2019,2,4", {}, "line 4.*year"),
    "half swapped by a spreadsheet": ("date,n¶2020-10-03,5¶03/11/2020,5¶03/12/2020,5¶13/03/2020,5¶14/03/2020,6", {}, "swapped"),
    "a quotation that swallows rows": ('date,n,note¶2020-03-12,5,"so¶2020-03-13,7,¶2020-03-14,8,"and"', {}, "quotation"),
    "word and number": ("date,n¶2020-03-12,5¶2020-03-13,about 7", {}, "line 3.*about 7"),
    "infinity": ("date,n¶2020-03-12,5¶2020-03-13,inf", {}, "line 3.*not a number"),
    "unquoted thousands": ("date,n¶2020-03-12,5¶2020-03-13,1,234", {}, "line 3.*more cells"),
    "unquoted thousands before an empty cell": ("date,n,m,note¶2020-03-12,5,2,¶2020-03-13,1,234,3,", {}, "line 3.*more cells"),
    "cut short": ("date,n,m¶2020-03-12,500,1¶2020-03-13,600,1¶2020-03-14,7", {}, "line 4.*fewer cells"),
    "open quotation": ('date,n,note¶2020-03-12,5,"so¶2020-03-13,7,x', {}, "quotation"),
    "misspelt column": ("date,cases¶2020-03-12,5", {"column": "case"}, "Did you mean 'cases'"),
    "misspelt value": ("date,r,n¶2020-03-12,Wien,5", {"where": {"r": "Wein"}}, "Did you mean 'Wien'"),
    "across, picked, but no such row": ("State,What,2020-03-12,2020-03-13,2020-03-14¶A,cases,5,7,9¶B,deaths,1,1,1", {"column": "deaths", "where": {"state": "A"}}, "no row among those picked is called 'deaths'"),
    "column twice": ("date,n,n¶2020-03-12,5,6", {}, "2 columns"),
    "no dates": ("place,n¶A,5¶B,7", {}, "--date-column"),
    "only a header": ("date,n", {}, "no rows"),
    "empty": ("", {}, "empty"),
    "web page": ("<!DOCTYPE html><html>Not found</html>", {}, "web page"),
    "days and weeks overlap": ("date,n¶2020-W11,21¶2020-03-12,5¶2020-03-13,7", {}, "overlaps"),
}
# fmt: on


@pytest.mark.parametrize(("text", "options", "expected"), FORMS.values(), ids=FORMS)
def test_forms(read, text, options, expected):
    assert brief(read(text, **options)) == expected


@pytest.mark.parametrize(("text", "options", "message"), REFUSALS.values(), ids=REFUSALS)
def test_refusals_name_the_cause(read, text, options, message):
    with pytest.raises(epiplan.InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("encoding", "column", "region"),
    [
        ("utf-8-sig", "Fälle", "Österreich"),
        ("utf-16", "Fälle", "Österreich"),
        ("utf-16-be", "Fälle", "Österreich"),
        ("utf-32", "Fälle", "Österreich"),
        ("cp1252", "décès", "Liège"),
        ("mac_roman", "décès", "Liège"),
        ("cp1250", "zakażenia", "łódzkie"),
        ("cp1251", "случаи", "Москва"),
        ("cp1253", "κρούσματα", "Αττική"),
        ("cp932", "陽性者数", "東京都"),
        ("gbk", "确诊", "湖北"),
        ("cp949", "확진자", "서울"),
    ],
)
def test_encodings(read, encoding, column, region):
    rows = "".join(
        f"2020-03-{day},{region},{n}\r\n2020-03-{day},x,0\r\n" for day, n in ((12, 5), (13, 7), (14, 9))
    )
    assert brief(read(f"date,r,{column}\r\n{rows}", column, encoding, where={"r": region})) == MARCH


def test_says_what_was_skipped_or_assumed(read):
    notes = " ".join(read("Title¶week,n¶2020-10,5¶2020-11,<5¶2020-13,7¶Total,12").attrs["notes"])
    for said in ("1 line above", "ISO weeks", "'Total'", "'<5'", "no row, first 2020-03-16"):
        assert said in notes
