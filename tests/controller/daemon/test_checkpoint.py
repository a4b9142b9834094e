import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from freshslot.control.configuration import Configuration
from freshslot.control.links import LinkEstimates
from freshslot.daemon.checkpoint import read_checkpoint, write_checkpoint
from freshslot.policies.registry import make_planner
from freshslot.scenario.load import scenario_from_text
from freshslot_agent.errors import InputError
from support.live import line

SAMPLE = Path(__file__).parent / "data" / "checkpoint-v1.json"
TEXT = SAMPLE.read_text()
SCENARIO = scenario_from_text(line("a", "b", "c", flow=", target: 5"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.json"


def restored(state):
    planner = make_planner(SCENARIO)
    estimates = LinkEstimates(Configuration(SCENARIO), planner)
    planner.rule.import_state(state["policy"])
    estimates.import_state(state, 0)
    return planner.rule.debts(), estimates.reliabilities


def test_the_version_1_sample_restores_debts_and_estimates(path):
    path.write_text(TEXT)
    debts, reliabilities = restored(read_checkpoint(path))
    assert debts == pytest.approx([41.5])
    assert reliabilities == pytest.approx([0.4, 1, 0.9, 1])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_editor_may_save_it_again(path, encoding):
    path.write_text(TEXT)
    clean = read_checkpoint(path)
    text = json.dumps(json.loads(TEXT), indent=2, sort_keys=True)
    path.write_text(text, encoding=encoding, newline="\r\n")
    assert read_checkpoint(path) == clean


def test_it_is_written_through_a_link_and_leaves_no_draft(path, tmp_path):
    link = tmp_path / "link"
    link.symlink_to(path)
    state = {"policy": {"x": 1}, "links": [("é", "b", 0.5, 1.0, 2.0)]}
    write_checkpoint(link, state)
    assert read_checkpoint(path) == state
    assert link.is_symlink()
    assert set(tmp_path.iterdir()) == {path, link}


def test_a_failed_write_keeps_the_old_one(path, tmp_path):
    path.write_text(TEXT)
    with pytest.raises(TypeError):
        write_checkpoint(path, {"policy": {"x": object()}, "links": []})
    assert path.read_text() == TEXT
    assert list(tmp_path.iterdir()) == [path]


def test_a_missing_or_empty_file_restores_nothing(path):
    assert read_checkpoint(path) is None
    path.touch()
    assert read_checkpoint(path) is None


@pytest.mark.parametrize(
    "text",
    [
        TEXT[:100],
        TEXT[:100] + "\0" * 50 + TEXT[150:],
        TEXT.replace("120.0", "NaN"),
        TEXT.replace("300.0", "0"),
        TEXT.replace("120.0", "9" * 5000),
        TEXT.replace('"version": 1', '"version": null'),
        TEXT.replace("41.5", "[" * 100_000),
    ],
    ids=["cut", "zeros", "nan", "no trials", "huge", "no version", "nested"],
)
def test_a_damaged_one_is_set_aside_and_never_overwritten(path, caplog, text):
    for number in (1, 2):
        path.write_text(text)
        assert read_checkpoint(path) is None
        assert Path(f"{path}.damaged-{number}").read_text() == text
    assert not path.exists()
    assert "is damaged; starting afresh" in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"slot: 10ms\n", "not a freshslot checkpoint"),
        (b'{"format": "freshslot-key"}', "not a freshslot checkpoint"),
        (b"\x89PNG\0\0\xff", "not a freshslot checkpoint"),
        (TEXT.replace('"version": 1', '"version": 3').encode(), "version 3 .* upgrade freshslot"),
    ],
)
def test_another_file_is_refused_and_left_alone(path, content, cause):
    path.write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_checkpoint(path)
    assert path.read_bytes() == content


def test_an_unusable_path_is_refused(tmp_path):
    with pytest.raises(InputError, match="not a file"):
        read_checkpoint(tmp_path)
    with pytest.raises(InputError, match="cannot write in"):
        read_checkpoint(tmp_path / "missing" / "state.json")


@settings(max_examples=40)
@given(
    st.sampled_from(["41.5", "12.25", "120.0", "300.0", '{"b": 12.25}', '"a"']),
    st.none() | st.floats() | st.integers(-(10**400), 10**400) | st.text() | st.just([[]]),
)
def test_whatever_is_accepted_gives_sane_figures(tmp_path, old, new):
    path = tmp_path / "state.json"
    path.write_text(TEXT.replace(old, json.dumps(new), 1))
    if (state := read_checkpoint(path)) is not None:
        debts, reliabilities = restored(state)
        assert 0 <= debts[0] < float("inf")
        assert all(0 <= reliability <= 1 for reliability in reliabilities)
