"""Networks from edge lists and from NetworkX."""

import gzip

import networkx as nx
import pytest

import psystem

pytestmark = pytest.mark.usefixtures("uncompiled")

MODEL = """
path edges = "edges.txt"
individual Node { club: text, seen: flag }
individual Edge { one, two: Node, weight: real = 1 }
link Edge (one, two)
initial Edge(one, two, weight) from edges
look: Node() -> Node(seen = true)
"""
WEIGHTED = [(0, 5, 0.5), (5, 2, 2), (2, 0, 1.25)]
PLAIN = [(a, b, 1) for a, b, _ in WEIGHTED]


def network(model, **options):
    table = model.run(steps=0, individuals=True, **options).individuals()
    edges = table.query("individual == 'Edge'")[["one", "two", "weight"]]
    return table.query("individual == 'Node'")["id"].tolist(), list(edges.itertuples(index=False, name=None))


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("0 5\n5 2\n2 0\n", PLAIN),
        ("# Nodes: 3\n# FromNodeId\tToNodeId\n0\t5\r\n5\t2\r\n\r\n2\t0", PLAIN),
        ("% sym\n 0  5 0.5\n5\t2 2 # a friend\n2 0 1.25\n", WEIGHTED),
        ("0 5 {'weight': 0.5}\n5 2 {'kind': 'a, b', 'weight': np.int64(2)}\n2 0 {'weight': 1.25}\n", WEIGHTED),
        (gzip.compress(b"# SNAP\n0\t5\n5\t2\n2\t0\n", mtime=0), PLAIN),
        ("source,target\n0,5\n5,2\n2,0\n", PLAIN),
        ("#,one,two,weight\n1,0,5,0.5\n2,5,2,2\n3,2,0,1.25\n", WEIGHTED),
        ("0 5 {}\n5 2 {}\n2 0 {}\n", PLAIN),
        ("0 5 0.5\n5 2\n2 0 1.25\n", [(0, 5, 0.5), (5, 2, 1), (2, 0, 1.25)]),
        ("0,5,0.5\n5,2,2\n2,0,1.25\n", WEIGHTED),
        ("0;5;0,5\n5;2;2\n2;0;1,25\n", WEIGHTED),
        ("0 5 0,5\n5 2 2\n2 0 1,25\n", WEIGHTED),
        ("weight,two,one\n0.5,5,0\n2,2,5\n1.25,0,2\n", WEIGHTED),
        ("Contacts\n\nWeight;Target;Source\n0,5;5;0\n2;2;5\n1,25;0;2\n", WEIGHTED),
        (",from,to,weight\n0,0,5,0.5\n1,5,2,2\n2,2,0,1.25\n", WEIGHTED),
        ("person contact weight\n0 5 0.5\n5 2 2\n2 0 1.25\n", WEIGHTED),
        ("%%MatrixMarket matrix coordinate pattern symmetric\n6 6 3\n0 5\n5 2\n2 0\n", PLAIN),
        ("0 5\n5 0\n5 2\n2 0\n0 2\n2 5\n", PLAIN),
    ],
)
def test_an_edge_list_gives_its_links_and_the_nodes_that_occur(load, write, told, text, edges):
    write("edges.txt", text)
    assert told(network, load(MODEL)) == (([0, 2, 5], edges), "")


@pytest.mark.parametrize("text", ['"Mary Ann" bob\nbob c\n', "Mary Ann\tbob\nbob\tc\n", "Mary Ann,bob\nbob,c\n"])
def test_nodes_may_have_names(load, write, told, text):
    write("edges.txt", text)
    assert told(network, load(MODEL)) == ((["Mary Ann", "bob", "c"], [("Mary Ann", "bob", 1), ("bob", "c", 1)]), "")


@pytest.mark.parametrize(
    ("text", "links", "says"),
    [
        ("1 2\n2 3\n2 1\n", 2, "edges.txt:3:1: warning[doubtful-table]: this repeats the link of line 1"),
        ("1 2 1\n2 1 3\n", 2, "they find each other twice"),
        ("1 2\n2 2\n", 2, "edges.txt:2:1: warning[doubtful-table]: this link joins a Node to itself"),
        ("1 2\n#a 2\n", 1, "this line is left out as a comment"),
        ("one,two\n1,2\n2,\n", 2, "this link lacks an end"),
        ("ann bob\nBob ann\n", 2, "`bob` and `Bob` are read as two nodes"),
        ("ann bob\ncy di\n", 2, "this line is taken for a link"),
        ("ann,bob\ncy,di\n", 1, "this line is taken for the header"),
    ],
)
def test_a_doubtful_link_gets_a_warning(load, write, told, text, links, says):
    write("edges.txt", text)
    (_, edges), warnings = told(network, load(MODEL if "1 3" in text else MODEL.replace("two, weight)", "two)")))
    assert len(edges) == links
    assert says in warnings


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("1 2 3 4\n2 3\n", "edges.txt:2:1: error[bad-table]: this line has 2 cells, and another has 4"),
        ("# a\n1 2 1\n2 3 x\n", "edges.txt:3:5: error[bad-table]: `x` is not a number"),
        ("0 1 1 0\n1 0 0 0\n1 0 0 1\n0 0 1 0\n", "adjacency matrix"),
        ("*Vertices 3\n", "another format"),
        ("1 2 {'weight': f(1)}\n", "cannot be read"),
        ("t,p,q,weight\n1,2,3,4\n", 'with one as "..."'),
    ],
)
def test_what_is_no_edge_list_is_refused(load, write, text, says):
    write("edges.txt", text)
    with pytest.raises(psystem.ModelError) as raised:
        network(load(MODEL))
    assert says in str(raised.value)


def test_columns_are_chosen_by_their_numbers(load, write, told):
    write("edges.txt", "20 1 2\n40 2 3\n60 3 1\n")
    text = MODEL.replace("two, weight) from edges", "two) from edges")
    assert "the second and third have more ids in common" in told(network, load(text))[1]
    chosen = load(text.replace("from edges", "from edges with one as 2, two as 3"))
    assert told(network, chosen) == (([1, 2, 3], [(1, 2, 1), (2, 3, 1), (3, 1, 1)]), "")


def test_counted_nodes_count_from_0_if_a_link_does(load, write, told):
    write("edges.txt", "0 2\n")
    assert told(network, load(MODEL + "initial Node() * 3")) == (([0, 1, 2], [(0, 2, 1)]), "")
    assert "count from 0 here" in told(network, load(MODEL + "initial Node(seen = id == 1) * 3"))[1]
    with pytest.raises(psystem.ModelError, match="these count from 0 to 1"):
        network(load(MODEL + "initial Node() * 2"))


def test_the_nodes_of_several_layers_are_made_once(load, write):
    write("edges.txt", "7 2\n")
    write("work.txt", "2 9\n")
    assert network(load(MODEL + 'initial Edge(one, two) from "work.txt"')) == ([2, 7, 9], [(7, 2, 1), (2, 9, 1)])


def test_a_graph_brings_its_nodes_its_edges_and_their_attributes(load):
    graph = nx.Graph([((0, 1), "b", {"weight": 0.5}), ("b", 3)])
    graph.add_node("alone", club="chess", seen=True)
    model = load(MODEL.replace("seen: flag", "seen: flag = false") + "initial Node(club, seen) from edges")
    assert network(model, params={"edges": graph}) == (
        ["(0, 1)", "b", "3", "alone"],
        [("(0, 1)", "b", 0.5), ("b", "3", 1)],
    )
    table = model.run(steps=0, params={"edges": graph}, individuals=True).individuals()
    assert table[["club", "seen"]][:4].to_numpy().tolist() == [["", 0]] * 3 + [["chess", 1]]
    with pytest.raises(psystem.UsageError, match="would have one id"):
        model.run(params={"edges": nx.Graph([(1, "1")])})


def test_a_graph_and_its_dataframe_give_one_network(load):
    graph, model = nx.karate_club_graph(), load(MODEL)
    wanted = list(graph), list(graph.edges(data="weight"))
    assert network(model, params={"edges": graph}) == wanted
    assert network(model, params={"edges": nx.to_pandas_edgelist(graph)}) == wanted
    assert network(model, params={"edges": wanted[1]}) == wanted


def test_an_id_in_a_table_may_look_like_a_comment(load, write):
    write("edges.txt", "one,two,weight\n#a,#b,1\n")
    assert network(load(MODEL)) == (["#a", "#b"], [("#a", "#b", 1)])


@pytest.mark.slow
def test_workers_and_a_checkpoint_get_the_graph(load):
    model, options = load(MODEL), {"params": {"edges": nx.les_miserables_graph()}, "runs": 2, "seed": 1}
    alone = network(model, **options)
    assert alone[0][:2] == ["Napoleon", "Myriel"]
    for _ in range(2):
        assert network(model, workers=2, checkpoint="kept", **options) == alone


def test_a_late_row_of_a_large_file_is_named(load, write):
    rows = "".join(f"{n},{n + 1},1\n" + "\n" * (n == 30_000) for n in range(60_000))
    write("edges.txt", f"one,two,weight\n{rows}5,7,x\n8,10,1\n")
    with pytest.raises(psystem.ModelError, match=r"edges.txt:60003:5: .*`x` is not a number"):
        network(load(MODEL))
