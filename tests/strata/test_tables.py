"""Groups, values and contact matrices from tables. Nothing here is compiled."""

import csv
import json

import numpy as np
import pytest

import covjax
from covjax import InputError
from covjax.cli.app import run
from covjax.cli.shared import emit, open_study
from covjax.data.strata.labels import age_spans

AGES = ["0-4", "5-14", "15+"]
# Reciprocal among 100, 300 and 1,000 people: N[i] * C[i, j] is symmetric.
MATRIX = np.array([[3.0, 1.5, 5.0], [0.5, 8.0, 4.0], [0.5, 1.2, 7.0]])
FIVES = [*(f"{age}-{age + 4}" for age in range(0, 75, 5)), "75+"]
STUDY = """
[strata]
age = {ages}
[compartments]
S = {{ by = "age", start = "N - I" }}
I = {{ by = "age", start = 1 }}
[parameters]
N = {{ by = "age", {people} }}
C = {{ by = ["age", "age"], {matrix} }}
{more}
[flows]
infection = {{ from = "S", to = "I", rate = "0.1 * (C @ (I / N)) * S" }}
recovery = {{ from = "I", rate = "I / 4" }}
"""


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(matrix='file = "c.csv"', ages=AGES, people="values = [100, 300, 1000]", more="", **files):
        for name, text in files.items():
            (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
        text = STUDY.format(ages=json.dumps(ages), people=people, matrix=matrix, more=more)
        (tmp_path / "study.toml").write_text(text, encoding="utf-8")
        return covjax.load("study.toml")

    return load


def wide(head=None, side=None, matrix=MATRIX, separator=","):
    rows = [[*([side[k]] if side else []), *map(str, row)] for k, row in enumerate(matrix)]
    return "\n".join(separator.join(row) for row in [*([head] if head else []), *rows])


def long(heading, labels=AGES, order=1):
    cells = ((*(labels[i], labels[j])[::order], str(MATRIX[i, j])) for j in range(3) for i in range(3))
    return "\n".join([heading, *map(",".join, cells)])


R_LABELS = ['"[0,5)"', '"[5,15)"', '"[15,Inf)"']
LAYOUTS = {
    "bare": wide(),
    "spaces": wide(separator=" "),
    "labelled": wide(["age", *AGES], AGES),
    "columns only": wide(AGES),
    "rows only": wide(None, AGES),
    "write.csv": wide(['""', *R_LABELS], R_LABELS),
    "write.table": wide(AGES, AGES, separator="\t"),
    "read.csv's names": wide(["", "X0.4", "X5.14", "X15."], AGES),
    "X1": wide(["X1", "X2", "X3"]),
    "numbered by R": wide(["", "V1", "V2", "V3"], ["1", "2", "3"]),
    "numbered by pandas": wide(["", "0", "1", "2"], ["0", "1", "2"]),
    "pandas without its index": wide(["0", "1", "2"]),
    "lower limits": wide(["age", "0", "5", "15"], ["0", "5", "15"]),
    "shared ends": wide(["", "0-5", "5-15", "15+"], ["0-5", "5-15", "15+"]),
    "another order": wide(["", *AGES[::-1]], [AGES[k] for k in (1, 0, 2)], MATRIX[[1, 0, 2], ::-1]),
    "decimal commas": wide(["", *AGES], AGES, separator=";").replace(".", ","),
    "title and footnote": "Contacts a day\n\n" + wide(["", *AGES], AGES) + "\n\nSource: made up",
    "long": long("age_contactor,age_cotactee,n", ["0 to 4", "5 to 14", "15 and over"]),
    "long, contact first": long("contact_age,participant_age,n", order=-1),
    "long, lower limits": long("age,contact.age,n", ["0", "5", "15"]),
    "long, no headings": long("").strip(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_matrix_is_read_in_any_layout(study, layout):
    loaded = study(c=LAYOUTS[layout])
    np.testing.assert_array_equal(loaded.model["C"], MATRIX)
    assert loaded.notes["C"].startswith("Read from c.csv.")
    assert not loaded.warnings


def test_a_matrix_is_read_from_a_workbook(study, tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append([1, 2])
    for row in [[None, *AGES], *([age, *row] for age, row in zip(AGES, MATRIX.tolist(), strict=True))]:
        (book["Ethiopia"] if "Ethiopia" in book else book.create_sheet("Ethiopia")).append(row)
    book.save(tmp_path / "c.xlsx")
    np.testing.assert_array_equal(study('file = "c.xlsx", sheet = "Ethiopia"').model["C"], MATRIX)


@pytest.mark.parametrize(
    ("labels", "spans"),
    [
        (["<5", "5–9 years", "≥10"], [(0, 5), (5, 10), (10, np.inf)]),
        (["00_04", "[5,9]", "10 plus"], [(0, 5), (5, 10), (10, np.inf)]),
        (["0", "1-4", "5+"], [(0, 1), (1, 5), (5, np.inf)]),
        (["<=84", ">84"], [(0, 85), (85, np.inf)]),
        (["0-84", "Over 85 years"], [(0, 85), (85, np.inf)]),
        (["0-20", "20+"], [(0, 20), (20, np.inf)]),
        (["0", "65", "999"], [(0, 65), (65, np.inf), None]),
        (["0", "1", "2"], [None] * 3),
        (["north", "Total"], [None] * 2),
    ],
)
def test_ages_in_labels(labels, spans):
    assert age_spans(labels) == spans


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (wide(matrix=MATRIX[:2]), "parameters.C: c.csv: it has 2 by 3 numbers, but the groups need 3 by 3"),
        (wide(["", *AGES[:2]], AGES[:2], MATRIX[:2, :2]), r"in its rows: the group '15\+' is missing"),
        (wide(["", "a", "b", "c"], ["a", "b", "c"]), "the group '0-4' is missing: there are 'a', 'b', 'c'"),
        (wide(["", "0-4", "May-14", "15+"], AGES), "in its columns.*spreadsheet.*'May-14'"),
        (wide(["", *AGES], ["0-9", "10-12", "13+"]), "do not make up the group '5-14'"),
        (wide(["", "0-14", "15+"], ["0-14", "15+"], MATRIX[:2, :2]), "one group for '0-4', '5-14'"),
        (wide(["", *AGES], AGES).replace("8.0", ""), "line 3, column '5-14': the cell is empty"),
        (wide().replace("8.0", "eight"), "line 2, column 2: 'eight' is not a number"),
        (wide().replace("8.0", "8%"), "is a percentage"),
        (long("from,to,n").replace("\n5-14,0-4,0.5", ""), "no row gives '5-14', '0-4'.*absent"),
        (long("from,to,n") + "\n0-4,0-4,1", "lines 2 and 11 both give '0-4', '0-4'"),
    ],
)
def test_a_bad_matrix_is_refused_with_the_place(study, text, message):
    with pytest.raises(InputError, match=message):
        study(c=text)


def test_a_transposed_matrix_is_used_as_it_stands_with_a_warning(study):
    loaded = study(c=wide(matrix=MATRIX.T))
    np.testing.assert_array_equal(loaded.model["C"], MATRIX.T)
    assert "C may be transposed" in loaded.warnings[0]
    mended = study('file = "c.csv", transpose = true')
    np.testing.assert_array_equal(mended.model["C"], MATRIX)
    assert not mended.warnings
    assert "Transposed, as asked" in mended.notes["C"]


def test_reciprocal_takes_the_mean_of_what_each_side_reports(study):
    reported = MATRIX.copy()
    reported[0, 1], reported[1, 0] = 2.4, 0.2  # 240 and 60 contacts, where the truth is 150
    assert "reciprocal = true" in study(c=wide(matrix=reported)).notes["C"]
    loaded = study('file = "c.csv", reciprocal = true')
    np.testing.assert_allclose(loaded.model["C"], MATRIX)
    np.testing.assert_allclose(loaded.replace({"C": "c.csv"}).model["C"], MATRIX)


def test_the_population_of_a_matrix_may_be_a_definition(study):
    more = '[definitions]\nothers = "N^2"'
    loaded = study('file = "c.csv", population = "others", reciprocal = true', more=more, c=wide())
    contacts = np.array([[100], [300], [1000]]) ** 2 * np.asarray(loaded.model["C"])
    np.testing.assert_allclose(contacts, contacts.T)
    with pytest.raises(InputError, match="population: unknown parameter by group 'n'"):
        study('file = "c.csv", population = "n"')


def test_every_command_says_how_a_matrix_was_read(study, capsys):
    study("values = 1", t=wide(matrix=MATRIX.T))
    loaded = open_study("study.toml", ["C=t.csv"])
    emit(covjax.read_data({"day": [1, 2], "cases": [3, 4]}), "data", loaded, None, True)
    results = json.loads(capsys.readouterr().out)
    assert results["tables"]["C"].startswith("Read from t.csv. Wide, with no labels.")
    assert "C may be transposed" in results["warnings"][0]


def test_ages_are_merged_by_population(study):
    files = {"c": wide(["", *AGES], AGES), "n": "age,population\n0-4,100\n5-14,300\n15+,1000"}
    files["f"] = "age,risk\n0-4,0.2\n5-14,0.6\n15+,0.1"
    risk = 'risk = { by = "age", file = "f.csv", regroup = "mean" }'
    loaded = study(ages=["0-14", "15+"], people='file = "n.csv"', more=risk, **files)
    np.testing.assert_allclose(loaded.model["N"], [400, 1000])
    np.testing.assert_allclose(loaded.model["C"], [[(450 + 2550) / 400, (500 + 1200) / 400], [1.7, 7]])
    np.testing.assert_allclose(loaded.model["risk"], [0.5, 0.1])
    assert "The population is that of n.csv" in loaded.notes["C"]
    with pytest.raises(InputError, match='regroup = "sum" if these are counts'):
        study(ages=["0-14", "15+"], people='file = "n.csv"', more='risk = { by = "age", file = "f.csv" }')
    with pytest.raises(InputError, match="needs the population of each"):
        study(ages=["0-14", "15+"], people="values = [400, 1000]")


@pytest.mark.parametrize("oldest", ["Y_GE85", "85-", "85 ans et plus", "mehr als 84"])
def test_the_oldest_are_not_dropped_for_their_spelling(study, oldest):
    def people(label):
        table = f"age,population\n0-4,1\n5-14,2\n15-84,4\n{label},8"
        return study("values = 1", people='file = "n.csv"', n=table).model["N"].tolist()

    assert people("over 84") == [1, 2, 12]
    assert people("Total 2020") == [1, 2, 4]
    with pytest.raises(InputError, match=r"looks like the oldest ages.*as in 85\+"):
        people(oldest)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("age,n\n0-4,1\n5+,9\n15+,7", "one group for '5-14' and other ages"),
        ("age,n\n0-4,1\n5-14,2\n15+,7\n15 and over,7", "are the same ages"),
        (
            "age,n\n" + "\n".join(f"{age},1" for age in range(0, 90, 5) if age != 30),
            "no row gives the age 30",
        ),
        ("age,year,n\n0-4,2020,\n5-14,2020,\n15+,2020,", "no column beside the labels holds numbers"),
    ],
)
def test_a_population_that_would_be_miscounted_is_refused(study, table, message):
    with pytest.raises(InputError, match=message):
        study("values = 1", people='file = "n.csv"', n=table)


def test_groups_that_hold_others_are_a_caution(study):
    assert not study("values = 1").cautions
    assert "'0-4', '0-14'" in study("values = 1", ages=["0-4", "0-14", "15+"]).cautions[0]
    assert "'Total'" in study("values = 1", ages=["A", "B", "Total"]).cautions[0]


@pytest.mark.parametrize(("last", "cautions"), [(600, 1), (500, 0)])
def test_a_national_row_among_the_regions_is_a_caution(tmp_path, last, cautions):
    (tmp_path / "n.csv").write_text(f"region,n\nAfar,100\nAmhara,200\nOromia,300\nEthiopia,{last}")
    (tmp_path / "study.toml").write_text("""
        strata.region = { file = "n.csv", column = "region" }
        compartments.S = { by = "region", file = "n.csv" }
        flows.death = { from = "S", rate = "S / 100" }
    """)
    found = covjax.load(tmp_path / "study.toml").cautions
    assert ["'Ethiopia'" in caution for caution in found] == [True] * cautions


def test_a_sweep_does_not_override_a_group_that_was_set(study, capsys):
    study("values = 1")
    assert run(["sweep", "study.toml", "--set", "I[0-4]=5", "--vary", "I=10,20"]) == 2
    assert "would override --set I[0-4]" in capsys.readouterr().err


def test_each_region_is_averaged_over_its_own_people(tmp_path):
    people = {"A": [500, 900, 100], "B": [500, 100, 900], "empty": [1, 0, 0]}
    rows = [
        f"{region},{age},{count},{risk}"
        for region, counts in people.items()
        for age, count, risk in zip(AGES, counts, [0, 0.01, 0.1], strict=True)
    ]
    (tmp_path / "t.csv").write_text("\n".join(["region,age,population,risk", *rows]))
    (tmp_path / "study.toml").write_text("""
        strata = { region = ["B", "empty", "A"], age = ["0-4", "5+"] }
        compartments.I = { by = ["region", "age"], start = "N" }
        flows.death = { from = "I", rate = "risk * I" }
        [parameters]
        N = { by = ["region", "age"], file = "t.csv", column = "population" }
        risk = { by = ["age", "region"], file = "t.csv", column = "risk", regroup = "mean" }
    """)
    np.testing.assert_allclose(covjax.load(tmp_path / "study.toml").model["risk[5+]"], [0.091, 0.055, 0.019])


def test_reciprocity_takes_the_population_table_over_the_start_values(study, tmp_path):
    files = {"c": wide(), "n": "age,population\n0-4,100\n5-14,300\n15+,1000"}
    text = study('file = "c.csv", reciprocal = true', people='file = "n.csv"', **files).text
    (tmp_path / "immune.toml").write_text(text.replace('start = "N - I"', "start = [30, 200, 900]"))
    np.testing.assert_allclose(covjax.load("immune.toml").model["C"], MATRIX)


@pytest.mark.parametrize("source", ['file = "c.csv"', f"values = {MATRIX.tolist()}"])
def test_reciprocity_follows_a_new_population(study, source):
    files = {"c": wide(), "n": "age,population\n0-4,5\n5-14,5\n15+,5"}
    files["other"] = "age,population\n0-4,100\n5-14,300\n15+,1000"
    loaded = study(f"{source}, reciprocal = true", people='file = "n.csv"', **files)
    np.testing.assert_allclose(loaded.model["C"], (MATRIX + MATRIX.T) / 2)
    np.testing.assert_allclose(loaded.replace({"N": "other.csv"}).model["C"], MATRIX)
    assert loaded.replace({"C[0-4,0-4]": 9}).replace({"N": "other.csv"}).model["C[0-4,0-4]"] == 9


def test_a_rate_for_wider_ages_is_repeated(study):
    more = 'risk = { by = "age", file = "f.csv", regroup = "mean" }'
    loaded = study(c=wide(), f="age,risk\n0-14,0.2\n15+,0.6", more=more)
    np.testing.assert_array_equal(loaded.model["risk"], [0.2, 0.2, 0.6])


def test_set_reads_a_file_a_list_or_the_keys_of_a_file(study):
    loaded = study("values = 1", c=wide(), t=wide(matrix=MATRIX.T))
    changed = loaded.replace({"C": "c.csv", "I": "[1, 2, 3]"})
    np.testing.assert_array_equal(changed.model["C"], MATRIX)
    np.testing.assert_array_equal(changed.model.start_values["I"], [1, 2, 3])
    assert "no labels" in changed.notes["C"]
    assert not changed.replace({"C": "1/4"}).notes
    assert loaded.replace({"C": "t.csv"}).warnings
    turned = loaded.replace({"C": '{ file = "t.csv", transpose = true }'})
    np.testing.assert_array_equal(turned.model["C"], MATRIX)
    with pytest.raises(InputError, match=r"C: absent\.csv: no such file"):
        loaded.replace({"C": "absent.csv"})


def test_groups_start_values_and_travel_come_from_tables(tmp_path):
    (tmp_path / "regions.csv").write_text("region,code,population,area\nAfar,A,200,5\nAddis Ababa,B,900,1")
    (tmp_path / "seeds.csv").write_text("age,addis ababa,Afar\nyoung,1,2\nold,3,4")
    (tmp_path / "trips.csv").write_text("destination,origin,rate\nAfar,Addis Ababa,0.1")
    (tmp_path / "study.toml").write_text("""
        [strata]
        region = { file = "regions.csv", column = "region" }
        age = ["young", "old"]
        [compartments]
        I = { by = ["region", "age"], file = "seeds.csv" }
        [parameters]
        size = { by = "region", file = "regions.csv", column = "population" }
        share = { by = "age", values = { old = 0.25, young = 0.75 } }
        M = { by = ["region", "region"], file = "trips.csv", absent = "zero" }
        [flows]
        travel = { from = "I", to = "I", between = "region", rate = "M * I" }
    """)
    (tmp_path / "copy").mkdir()
    assert run(["new", str(tmp_path / "copy" / "study.toml"), "--from", str(tmp_path / "study.toml")]) == 0
    model = covjax.load(tmp_path / "copy" / "study.toml").model
    assert model.strata["region"] == ("Afar", "Addis Ababa")
    np.testing.assert_array_equal(model["size"], [200, 900])
    np.testing.assert_array_equal(model["share"], [0.75, 0.25])
    np.testing.assert_array_equal(model.start_values["I"], [[2, 4], [1, 3]])
    np.testing.assert_array_equal(model["M"], [[0, 0], [0.1, 0]])


@pytest.fixture
def published(shared_data, study):
    folder = shared_data / "ages"

    def load(name, keys="", ages=FIVES):
        people = f"file = '{folder / 'ethiopia_population_by_age.csv'}'"
        return study(f"file = '{folder / name}'{keys}", ages, people)

    return folder, load


def numbers(path, skip):
    with path.open() as file:
        return np.array([row[skip:] for row in list(csv.reader(file))[skip:]], dtype=float)


def test_prems_matrix_is_the_same_wide_and_long(published):
    folder, load = published
    expected = numbers(folder / "ethiopia_contacts_all.csv", 1)
    np.testing.assert_array_equal(load("ethiopia_contacts_all.csv").model["C"], expected)
    where = ', where = { setting = "overall", location_contact = "all" }'
    np.testing.assert_allclose(load("layouts/prem2021_long_ETH.csv", where).model["C"], expected)
    with pytest.raises(InputError, match="'setting' = 'overall', 'location_contact' = 'home'"):
        load("layouts/prem2021_long_ETH.csv")


def test_prems_sheets_have_no_labels(published):
    folder, load = published
    expected = numbers(folder / "layouts/bare_16x16_no_labels.csv", 0)
    for name in ("bare_16x16_no_labels.csv", "prem2017_sheet_header_X1_X16.csv"):
        np.testing.assert_array_equal(load(f"layouts/{name}").model["C"], expected)


@pytest.mark.parametrize("place", ["all", "home", "other"])
def test_reciprocity_shows_which_way_prems_matrices_lie(published, place):
    _, load = published
    assert not load(f"ethiopia_contacts_{place}.csv").warnings
    assert load(f"ethiopia_contacts_{place}.csv", ", transpose = true").warnings


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_merging_polymod_keeps_the_number_of_contacts(published, layout):
    folder, load = published
    merged = load(f"layouts/socialmixr_style_polymod_uk_{layout}.csv", ages=["0-19", "20-59", "60+"]).model
    fine = numbers(folder / "layouts/socialmixr_style_polymod_uk_wide.csv", 1)
    people = numbers(folder / "ethiopia_population_by_age.csv", 1)[:, 0]
    contacts = np.add.reduceat(people, np.arange(15))[:, None] * fine
    expected = np.add.reduceat(np.add.reduceat(contacts, [0, 4, 12], axis=0), [0, 4, 12], axis=1)
    np.testing.assert_allclose(np.asarray(merged["N"])[:, None] * np.asarray(merged["C"]), expected)


def test_mistrys_matrix_stays_reciprocal_when_merged(shared_data, study):
    stem = shared_data / "ages/layouts/mistry_South_Africa_country_level"
    groups = f"groups = {list(range(0, 90, 5))}"
    matrix = f"file = '{stem}_M_overall_contact_matrix_18.csv', {groups}"
    loaded = study(matrix, ["0-19", "20-59", "60+"], f"file = '{stem}_age_distribution_18.csv', {groups}")
    people = np.loadtxt(f"{stem}_age_distribution_18.csv", delimiter=",")[:, 1]
    np.testing.assert_allclose(loaded.model["N"], np.add.reduceat(people, [0, 4, 12]))
    contacts = np.asarray(loaded.model["N"])[:, None] * np.asarray(loaded.model["C"])
    np.testing.assert_allclose(contacts, contacts.T, rtol=1e-6)
