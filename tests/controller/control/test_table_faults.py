"""Seeded faults under timetables and leases."""

from collections import Counter

import pytest

from support.harness.table_seeds import run_table_seed


@pytest.mark.parametrize(("is_leased", "seeds"), [(False, 3), (True, 6)])
def test_every_rule_holds_under_faults(is_leased, seeds):
    checked = sum((run_table_seed(seed, is_leased) for seed in range(seeds)), Counter())
    assert min(checked[kind] for kind in ("tables", "delivered", "lost", "simultaneous")) > 0
    assert min(checked["ages"], checked["frames_on_lease"]) > 0 or not is_leased
