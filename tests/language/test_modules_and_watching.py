import numpy as np


def test_a_module_that_two_others_import_counts_once(load, write):
    write("parts/base.pdp", "membranes []_1\nobject a, b, c\ninitial [a * 5]_1")
    write("parts/first.pdp", 'import "base.pdp"\nr: [a -> b]_1')
    model = load('import "parts/first.pdp"\nimport "parts/base.pdp"\ns: [b -> c]_1\nobserve c')
    assert model.run(steps=2)["c"].ravel().tolist() == [0, 0, 5]


def test_a_bundled_model_can_be_extended(load):
    model = load('import "sir.pdp"\nobserve cases = fired(infect)')
    result = model.run(days=30, seed=1)
    assert (result["cases"] == result["S"][:, :1] - result["S"]).all()


def test_keywords_are_free_to_be_names(load):
    model = load("membranes []_1\nobject index, table\ninitial [index]_1\nplace: [index -> table]_1\nobserve table")
    assert model.run(steps=1)["table"].ravel().tolist() == [0, 1]


def test_each_run_and_environment_watches_its_own_observable(load):
    model = load("""
        environments 1..3
        membranes []_1
        object source, a
        initial [source]_1
        add:  [source -> source, a]_1   @ 0.5   where level < here
        wait: [source -> source]_1      @ else
        observe level = a
    """)
    levels = model.run(steps=60, runs=8, seed=1)["level"]
    assert (levels[:, -1] == [1, 2, 3]).all()
    assert len(np.unique(levels[:, :6], axis=0)) > 1


def test_a_total_lets_an_environment_watch_all(load):
    model = load("""
        environments 1..2
        membranes []_1
        object source, a
        initial [source * here]_1
        add: [source -> source, a]_1 where total(level) < 7
        observe level = a
    """)
    assert model.run(steps=9)["level"][0, -1].tolist() == [3, 6]


def test_a_placement_is_drawn_anew_in_each_run_in_proportion_to_the_stock(load):
    model = load("""
        environments 1..2
        membranes []_1
        object a, b
        initial [a * (900 if here == 1 else 100)]_1
        place 500 at random [a -> b]_1
        r: [b -> b]_1
        observe b
    """)
    placed = model.run(steps=0, runs=2000, seed=1)["b"][:, 0]
    assert (placed.sum(axis=1) == 500).all()
    deviation = np.sqrt(500 * 0.9 * 0.1 * 500 / 999)
    assert abs(placed[:, 0].mean() - 450) < 5 * deviation / np.sqrt(2000)
    assert abs(placed[:, 0].std() - deviation) < 5 * deviation / np.sqrt(4000)
