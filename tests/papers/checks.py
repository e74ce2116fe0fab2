"""What the long tests of the papers share."""

import pytest
from papers.optima import CASES


def in_study(paper):
    """Marks a test that needs the paper's study, so that one process computes it for them all."""
    return lambda test: pytest.mark.long(pytest.mark.xdist_group(paper)(test))


def best(name):
    """The best known cost of a case, within its tolerance."""
    (case,) = (case for case in CASES if case.name == name)
    return pytest.approx(case.cost, rel=case.tolerance)


def verdicts(result, verdict):
    table = result.table
    return set(table["quantity"][table["verdict"] == verdict])


def is_complete(result):
    """Every published value says where it is from, no two rows are alike, and the page can be made."""
    table = result.table
    assert table["quantity"].is_unique
    assert table["source"][table["published"].notna()].all()
    assert result.plot().data
    assert result._html().count("<section") == table["experiment"].nunique()
