"""Files as people save them."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from xorcast.analysis import Problem, read_problem, read_traffic
from xorcast.codec import InputError

from tests.transport.wire.test_wire import mutated

MATRIX = ",Zoë,René,Åsa\nZoë,0,1200,3\nRené,4,0,0\nÅsa,7,25,0\n"
LINKS = {("Zoë", "René"): 1200, ("Zoë", "Åsa"): 3, ("René", "Zoë"): 4, ("Åsa", "Zoë"): 7, ("Åsa", "René"): 25}
EDGES = "".join(f"{a},{b},{count}\n" for (a, b), count in LINKS.items())
JSON = '{"users": {\n"Zoë": {"has": ["B"], "wants": ["A"]},\n"bob": {"has": ["A"], "wants": ["B"]}}}'
TOML = '[users."Zoë"]\nhas = ["B"]\nwants = ["A"]\n[users.bob]\nhas = "A"\nwants = ["B"]\n'
FLOWS = "[[flow]]\nwanted_by = [1]\ncached_at = [2]\nrate = 0.5\n[[flow]]\nwanted_by = [2]\ncached_at = [1]\nrate = 1\n"


@pytest.fixture
def saved(tmp_path):
    def save(content, encoding="utf-8"):
        (tmp_path / "input").write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return tmp_path / "input"

    return save


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_any_encoding_and_line_ending(saved, encoding, ending):
    assert read_problem(saved(MATRIX.replace("\n", ending), encoding)).links == LINKS
    for text in (JSON, TOML):
        problem = read_problem(saved(text.replace("\n", ending), encoding))
        assert (problem.wants, problem.has) == ({"Zoë": ("A",), "bob": ("B",)}, {"Zoë": ("B",), "bob": ("A",)})


@pytest.mark.parametrize(("names", "encoding"), [(("Алиса", "Борис"), "cp1251"), (("さくら", "太郎"), "cp932")])
def test_names_in_any_script(saved, names, encoding):
    text = ";{0};{1}\n{0};0;2\n{1};3;0\n".format(*names)
    assert read_problem(saved(text)).users == read_problem(saved(text, encoding), encoding=encoding).users == names
    assert list(read_problem(saved(text, encoding)).links.values()) == [2, 3]


@pytest.mark.parametrize(
    "text",
    [
        *(MATRIX.replace(",", separator) for separator in (";", "\t", "|", " , ")),
        "sep=;\n" + MATRIX.replace(",", ";"),
        "Packets sent, by user\n\n" + MATRIX + "\nSource: the lab\n",
        "Packets in 2026,,,\n,,,\n" + MATRIX.replace("\nRené", "\n,,,\nRené") + ",,,\n",
        "Packets, 2026\n" + MATRIX,
        MATRIX.replace(",0", ","),
        MATRIX.replace(",0", ",-"),
        MATRIX.replace("\n", ",,\n"),
        "," + MATRIX.replace("\n", "\n,"),
        MATRIX.replace("1200", '"1,200"'),
        MATRIX.replace(",", ";").replace("1200", "1\u00a0200,00"),
        MATRIX.replace("1200", "1.2E+03").replace("\nZoë", "\nZoe\u0308"),
        MATRIX[1:],
        f"```csv\n{MATRIX}```\n",
        MATRIX.replace("\n", ",Remarks\n"),
        "from/to" + MATRIX,
        "Zoë,René,Åsa\n0,1200,3\n4,0,0\n7,25,0\n",
        "Zoë,0,1200,3\nRené,4,0,0\nÅsa,7,25,0\n",
        ",Zoë,René,Åsa\nÅsa,7,25,0\nZoë,0,1200,3\nRené,4,,\n",
        ",Zoë,René,Åsa,Total\nZoë,0,1200,3,1203\nRené,4,0,0,4\nÅsa,7,25,0,32\nTotal,11,1225,3,\n",
        ",Zoë,René,Åsa,Yhteensä\nZoë,0,1200,3,1203\nRené,4,0,0,4\nÅsa,7,25,0,32\nYhteensä,11,1225,3,1239\n",
        ",Zoë,René,Åsa,Sent\nZoë,0,1200,3,1203\nRené,4,0,0,4\nÅsa,7,25,0,32\nReceived,11,1225,3,\n",
        ",Sum,Zoë,René,Åsa\nZoë,1203,0,1200,3\nRené,4,4,0,0\nÅsa,32,7,25,0\n",
        MATRIX + "TOTAL,=SUM(B2:B4),=SUM(C2:C4),=SUM(D2:D4)\n",
        "Åsa,René,Zoë,\n3,1200,0,Zoë\n0,0,4,René\n0,25,7,Åsa\n",
        "from,to,count\n" + EDGES + "Total,,1239\n",
        MATRIX + "Grand total,11,1225,3\n",
        "from,to,count\n" + EDGES,
        "Weight;Target;Source\n" + "".join(f"{n};{b};{a}\n" for (a, b), n in LINKS.items()),
        "Von,Nach,Anzahl\n" + EDGES,
        EDGES.replace("1200", "1000") + "Zoë,René,200\n",
        "".join(f"{a} {b} {{'weight': {n}}}\n" for (a, b), n in LINKS.items()),
        "".join(f"{a} -> {b} {n}\n" for (a, b), n in LINKS.items()),
        json.dumps([[*link, count] for link, count in LINKS.items()]),
        '{"users": ["Zoë", "René", "Åsa"], "matrix": [[0, 1200, 3], [4, 0, 0], [7, 25, null]]}',
        '{"columns": ["Zoë", "René", "Åsa"], "index": [0, 1, 2], "data": [[0, 1200, 3], [4, 0, 0], [7, 25, 0]]}',
    ],
)
def test_any_layout_of_a_matrix(saved, text):
    assert read_problem(saved(text)).links == LINKS


@pytest.mark.parametrize(
    "text",
    [
        "0,5,0\n0,0,0\n2,1,0\n",
        ",5,\n,,\n2,1,\n",
        "0 5 0\n0 0 0\n2 1 0\n",
        "My matrix\n0;5;0\n\n0;0;0\n2;1;0",
        ",,,\n,0,5,0\n,0,0,0\n,2,1,0\n",
        ",1,2,3\n1,0,5,0\n2,0,0,0\n3,2,1,0\n",
        ",1,2,3,All\n1,0,5,0,5\n2,0,0,0,0\n3,2,1,0,3\n",
        "0,5,0,5\n0,0,0,0\n2,1,0,3\n2,6,0,8\n",
        "1,2,3\n0,5,0\n0,0,0\n2,1,0\n",
        "1,0,5,0\n2,0,0,0\n3,2,1,0\n",
        "[[0, 5, 0],\n [0, 0, 0], [2, 1, 0]]",
        "matrix = [[0, 5, 0], [0, 0, 0], [2, 1, 0]]",
        "1 2 4\n3 1 2\n3 2 1\n1 2 1\n",
    ],
)
def test_a_matrix_without_names(saved, text):
    problem = read_problem(saved(text))
    assert (problem.users, problem.links) == (("1", "2", "3"), {("1", "2"): 5, ("3", "1"): 2, ("3", "2"): 1})


@pytest.mark.parametrize("text", ["0,0.5\n1,0", "0;0,5\n1,000;0", "0\t0,500\n1\t0", '0,"0,5"\n100%,0', "0 1/2\n1 0"])
def test_rates_in_any_spelling(saved, text):
    assert [(str(flow), flow.rate) for flow in read_traffic(saved(text)).flows] == [("1>2", 0.5), ("2>1", 1)]


def test_users_may_be_called_as_an_edge_lists_columns_are(saved):
    assert read_problem(saved("source,target\n0,5\n3,0\n")).links == {("source", "target"): 5, ("target", "source"): 3}


def test_pandas_numbers_its_columns_from_zero(saved):
    for text in ("0,1,2\n0,5,0\n0,0,0\n2,1,0\n", ",0,1,2\n0,0,5,0\n1,0,0,0\n2,2,1,0\n", "0,0,5,0\n1,0,0,0\n2,2,1,0\n"):
        assert read_problem(saved(text)).links == {("0", "1"): 5, ("2", "0"): 2, ("2", "1"): 1}


@pytest.mark.parametrize(
    ("text", "amounts"),
    [
        ('0,"1,200"\n400,0', [1200, 400]),
        ("0,2.000\n400,0", [2, 400]),
        ("0;1.200\n2.000.000;0", [1200, 2_000_000]),
        ("0;1.200\n400,00;0", [1200, 400]),
        ("0,000;2,000\n4,000;0,000", [2, 4]),
        ('from,to,rate\na,b,"1,200"\nb,a,3', [1200, 3]),
        ("0;1.200\n400;0", None),
        ("0\t1,200\n400\t0", None),
    ],
)
def test_counts_and_rates_read_a_separator_alike(saved, text, amounts):
    if amounts:
        assert list(read_problem(saved(text)).links.values()) == amounts
        assert [flow.rate for flow in read_traffic(saved(text)).flows] == amounts
    for read in () if amounts else (read_problem, read_traffic):
        with pytest.raises(InputError, match=r"could be 1200 or 1\.2"):
            read(saved(text))


@pytest.mark.parametrize(
    "text", ["(1|2,3),(2|1),(3|-)", "(1 | 2, 3); (2 | 1); (3).", "# Three\n$(1\\mid 2,3),\n(2|1)\n(3|\\emptyset)$"]
)
def test_the_notation_of_papers(saved, text):
    assert read_problem(saved(text)) == Problem(
        wants={"u1": "1", "u2": "2", "u3": "3"}, has={"u1": ["2", "3"], "u2": "1"}
    )


def test_json_with_comments_and_trailing_commas(saved):
    text = JSON.replace('"A"', '"//A,]"')
    assert read_problem(saved("// Two\n" + text.replace("]}}", "], /* , */}, }"))) == read_problem(saved(text))


def test_any_space_in_toml_and_json(saved):
    for text in (TOML, JSON):
        assert read_problem(saved("\u00a0" + text.replace(" ", "\u00a0"))) == read_problem(saved(text))


@pytest.mark.parametrize(
    ("read", "text", "warning"),
    [
        (read_problem, TOML.replace('has = ["B"]', 'has = ["b"]'), "'B' and 'b' were read as two packets"),
        (read_problem, TOML + '[users.Zoe]\nwants = ["C"]', "'Zoë' and 'Zoe' were read as two users"),
        (read_problem, EDGES + "RENÉ,Åsa,1", "'René' and 'RENÉ'"),
        (read_problem, ",a,A\nA,2,0\na,0,1\n", "'a' and 'A'"),
        (read_problem, "(1|23),(2|1),(3|1)", "Nobody wants '23'"),
        (read_problem, ",a,b,Total\na,0,1,5\nb,2,0,7\nTotal,1,1,0", "'Total' was read as a user"),
        (read_traffic, FLOWS.replace("by = [1]", "by = 'alice'").replace("[1]", "'alcie'"), "'alice' and 'alcie'"),
        (read_traffic, "0;1,250\n2;0", "'1,250' was read as 1.25"),
        (read_problem, '[users]\nu12 = {wants = ["x1_23"]}\nu21 = {wants = ["x12_3"], has = ["x1_32"]}', None),
        (read_problem, "0,5,5\n3,0,3\n3,5,0\n", None),
        (read_problem, ",2,\n3,,\n3,2,\n", None),
        (read_problem, MATRIX, None),
    ],
)
def test_doubts_are_warned_of(saved, caplog, read, text, warning):
    read(saved(text))
    assert [warning in message for message in caplog.messages] == ([True] if warning else [])


def test_flows_and_actions(saved):
    traffic = read_traffic(saved("version = 1\n" + FLOWS + "[[action]]\nslots = 2\nclears = [0, 3]\n"))
    assert [(str(flow), flow.rate) for flow in traffic.flows] == [("2>1", 0.5), ("1>2", 1)]
    assert [(action.slots, action.counts) for action in traffic.actions] == [(2, {1: 3})]


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_problem, JSON.replace('"wants": ["B', '"wnats": ["B'), "line 3, users.bob: 'wnats' .* mean 'wants'"),
        (read_problem, TOML.replace('has = "A"', 'has = "B"'), "line 6, users.bob.wants: 'bob' both has and wants 'B'"),
        (read_problem, JSON.replace("bob", "Zoë"), "'Zoë' stands twice"),
        (read_problem, JSON[:-1], "line 3, column"),
        (read_problem, JSON.replace('["A"]}', "[1.5]}"), "line 2.* list of names"),
        (read_problem, '{"version": 2, "users": {}}', "upgrade"),
        (read_problem, '{"a":' * 100_000, "nested too deeply"),
        (read_problem, FLOWS, "this is traffic"),
        (read_problem, "0,1,2\n3,0\n4,5,0\n", "line 2: the matrix is ragged"),
        (read_problem, "0,1,2\n3,0,1,9\n4,5,0\n", "line 2: the matrix is ragged"),
        (read_problem, "0,1,2\n3,0,1\n", "square"),
        (read_problem, "0,1\n-3,0\n", "line 2, column 1: .* negative"),
        (read_problem, "0,1.5\n3,0\n", "line 1, column 2: .* whole"),
        (read_problem, "0,1,2\n3,0,l\n4,5,0\n", "line 2, column 3: 'l' is not a number"),
        (read_problem, "2,1\n3,0\n", "line 1, column 1: .* diagonal"),
        (read_problem, "0;1.200\n3;0\n", "could be 1200 or 1.2"),
        (read_problem, "0,1e10\n3,0\n", "limit"),
        (read_problem, MATRIX.replace("\nRené", "\nRen\x1b"), r"line 3: 'Ren\\x1b' has no column"),
        (read_problem, ("0," * 500 + "0\n") * 501, "at most 100 users"),
        (read_problem, "[[0, 1], [2]]", "row 2: the matrix must be square"),
        (read_problem, "[[0, 1], [-2, 0]]", "row 2, column 1: .* negative"),
        (read_problem, '{"a": {"a": 0, "b": 1}, "b": {"a": 2, "b": 0}}', "orient"),
        (read_problem, "from,to,count\na,b,1\nb,b,2\n", "line 3: 'b' cannot send to itself"),
        (read_problem, "0,1,2\n3,0,4\n5,6,0\n1,2,3\n", "square"),
        (read_problem, "1 2\n2 1\n", "diagonal.* edge list"),
        (read_problem, "(1|2),\n(2|1", "line 2: write each user as"),
        (read_traffic, "(1|2),(2|1)", "for solve"),
        (read_problem, b"PK\x03\x04", "save the sheet as CSV"),
        (read_problem, b"\n", "empty"),
        (read_problem, "ann,bob\n0l\n0,~\n", "matrix"),
        (read_problem, b"0," * (17 << 20), "32 MiB"),
        (read_traffic, FLOWS.replace("cached_at = [1]", "cahced_at = [1]"), "line 7, flow 2: .* mean 'cached_at'"),
        (read_traffic, FLOWS.replace("rate = 1", "rate = -1"), "line 8, flow 2.rate: .* negative"),
        (read_traffic, FLOWS.replace("rate = 1", "rate = nan"), "not a number"),
        (read_traffic, FLOWS.replace("cached_at = [1]", "cached_at = [2]"), "line 5, flow 2: '2' both holds and wants"),
        (read_traffic, FLOWS + "[[action]]\nslots = 1\nclears = [1]", "each of the 2 flows"),
        (read_traffic, "0,0\n0,0\n", "no flow"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str | bytes) else "",
)
def test_mistakes_are_refused_with_their_place(saved, read, text, message):
    with pytest.raises(InputError, match=f"input: .*{message}"):
        read(saved(text))


@given(
    mutated(
        st.sampled_from(
            [
                text.encode()
                for text in (MATRIX, JSON, TOML, FLOWS, ",5,\n,,\n2,1,\n", EDGES, "(1|2),(2|1)", "[[0,1],[2,0]]")
            ]
        )
    )
)
def test_the_reader_raises_only_its_own_error(saved, data):
    for read in (read_problem, read_traffic):
        try:
            assert len(read(saved(data)).users) < 10
        except InputError as error:
            assert str(error).isprintable()
