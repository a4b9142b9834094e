import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import freshslot
from support.study_cases import Faulty, Oldest

DATA = {
    "links": [{"between": ["a", "b"], "reliability": 0.5}],
    "flows": [{"source": "a", "to": "b"}],
}


def test_every_public_name_loads_and_no_other():
    assert all(getattr(freshslot, name) for name in freshslot.__all__)
    assert sorted(dir(freshslot)) == sorted(freshslot.__all__)
    assert not hasattr(freshslot, "Planner")


def test_importing_the_package_loads_nothing_heavy():
    script = "import sys, freshslot; assert not {'numpy', 'pydantic'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_scenario_can_be_data_a_file_or_loaded(tmp_path):
    file = tmp_path / "scenario.yaml"
    file.write_text(json.dumps(DATA))
    sources = DATA, file, str(file), freshslot.load_scenario(DATA)
    (result,) = {freshslot.simulate(source, slots=np.int64(20_000)) for source in sources}
    assert result.pairs[0].mean_age == pytest.approx(2, rel=0.03)
    assert result != freshslot.simulate(DATA, slots=20_000, seed=1)


def test_a_policy_class_runs_beside_the_built_in_ones_on_any_number_of_workers():
    policies = [Oldest, "age-difference"]
    alone, together = (
        freshslot.compare("star-10", policies, slots=500, seeds=2, workers=count)
        for count in (1, 2)
    )
    assert alone == together
    (own,) = (row for row in alone.policies if row.policy == "support.study_cases:Oldest")
    assert own.seed_costs[0] == freshslot.simulate("star-10", Oldest, slots=500).cost
    assert json.loads(json.dumps(alone.as_json())) == alone.as_json()


def test_a_policy_that_fails_in_a_worker_says_where():
    with pytest.raises(freshslot.RunError, match=r"study_cases.py, line \d+.*no such table"):
        freshslot.compare("line-8", [Faulty], workers=2)


def test_a_class_that_has_no_name_to_find_it_by_is_refused():
    class Hidden(Oldest):
        pass

    with pytest.raises(freshslot.InputError, match="top level"):
        freshslot.simulate(DATA, Hidden)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        ("simulate", {"slots": 1e5}, "slots is 100000.0"),
        ("simulate", {"lag": -1}, "lag is -1"),
        ("simulate", {"policy": dict}, "not a policy"),
        ("compare", {"policies": "whittle"}, "give a list"),
        ("compare", {"policies": Oldest}, "give a list"),
        ("compare", {"policies": []}, "give a list"),
        ("compare", {"seeds": 0}, "seeds is 0"),
        ("compare", {"workers": 0}, "workers is 0"),
        ("compare", {"lag": 5000}, "lag of 5000"),
        ("check_targets", {"seed": "one"}, "seed is 'one'"),
    ],
)
def test_bad_arguments_are_named(function, arguments, message):
    with pytest.raises(freshslot.InputError, match=message):
        getattr(freshslot, function)(DATA, **arguments)


def test_the_example_in_the_docs_runs(tmp_path):
    """It has a class of its own and no main guard, like a notebook."""
    page = Path(__file__).parents[2] / "docs/reference/python.md"
    script = tmp_path / "example.py"
    script.write_text(page.read_text("utf-8").partition("```python\n")[2].partition("```")[0])
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.stderr == ""
    words = [line.split()[0] for line in done.stdout.splitlines()]
    assert words == ["cam", "door", "whittle", "__main__:Oldest", "True"]
