import json

import numpy as np
import pandas as pd
import pytest
import toy

import epiplan


def tank(**tables):
    """x fills at the rate u * flow, so every figure is known exactly."""
    own = {
        "parameters": {"flow": 2, "target": 0.5},
        "states": {"x": {"value": 0, "change": "u * flow"}},
        "controls": {"u": {"min": 0, "max": 1}},
        "costs": {"effort": "integral(u)"},
        "limits": {"brim": "x <= 8"},
        "outcomes": {"level": "final(x)"},
        "policies": {"steady": {"set": {"u": "target"}}},
    }
    return toy.scenario(10, **own | tables)


def test_a_table_is_a_policy_whose_rows_hold_until_the_next():
    result = epiplan.simulate(tank(), pd.DataFrame({"day": [0, 2.5], "u": [1, 0.2]}))
    assert (result.cost, result.outcomes["level"]) == pytest.approx((4, 8))
    assert result.met
    assert result.trajectory.query("quantity == 'x' and day == 2").value.item() == pytest.approx(4)
    assert epiplan.simulate(tank(), result).cost == result.cost


def test_the_truth_changes_the_world_but_not_what_the_policy_assumes():
    result = epiplan.simulate(tank(), "steady", truth={"flow": 3, "target": 1})
    assert (result.cost, result.outcomes["level"]) == pytest.approx((5, 15))
    assert result.summary["limits"]["brim"] | {"value": 15} == {
        "value": 15,
        "bound": 8,
        "met": False,
        "day": 10,
    }
    with pytest.raises(epiplan.InputError, match="states, controls or days"):
        epiplan.simulate(tank(), truth={"time.days": 20})


def test_a_delay_moves_every_decision():
    table = pd.DataFrame({"day": [0, 6], "u": [0.5, 1]})
    assert epiplan.simulate(tank(), table, delay=3).cost == pytest.approx(0.5 * 6 + 1)
    assert epiplan.simulate(tank(), table, delay=30).summary["cost"] == 0


def test_an_unknown_policy_gets_the_nearest_name():
    with pytest.raises(epiplan.InputError, match="Did you mean 'steady'"):
        epiplan.simulate(tank(), "stedy")


def test_a_saved_folder_runs_again_to_the_same_figures(tmp_path):
    first = epiplan.simulate(epiplan.load("germany", set={"phi": 0.04}), "thermostat")
    first.save(tmp_path)
    again = epiplan.simulate(tmp_path / "scenario.toml", tmp_path / "policy.csv")
    assert again.cost == pytest.approx(first.cost, rel=1e-9)
    assert again.summary["parameters"] == json.loads((tmp_path / "summary.json").read_text())["parameters"]
    assert again.warnings == []


def test_saving_keeps_the_files_that_the_run_read(tmp_path):
    epiplan.simulate(tank()).save(tmp_path)
    (tmp_path / "policy.csv").write_text("day;u\n0;0,5\n")
    scenario = (tmp_path / "scenario.toml").read_text()
    epiplan.simulate(epiplan.load(tmp_path / "scenario.toml", {"flow": 1}), tmp_path).save(tmp_path)
    assert (tmp_path / "policy.csv").read_text() == "day;u\n0;0,5\n"
    assert (tmp_path / "scenario.toml").read_text() == scenario
    assert epiplan.simulate(tmp_path / "scenario.as-run.toml").summary["parameters"]["flow"] == 1


def test_the_reproduction_number_is_that_of_the_sir_model():
    result = epiplan.simulate(toy.sir(days=100))
    susceptible = result.trajectory.query("quantity == 'S'").value
    assert result.summary["reproduction"]["basic"] == pytest.approx(3)
    np.testing.assert_allclose(result.reproduction, 3 * susceptible, rtol=1e-6)


@pytest.mark.parametrize(
    "scenario",
    [
        toy.scenario(0.5),
        tank(costs={}, limits={}),
        tank(
            limits={"floor": "x - 1 >= 0", "budget": "integral(u) <= 0"},
            outcomes={"full": "first_day(x > 99)"},
        ),
        tank(controls={"u": {"min": 0.5, "max": 0.5, "baseline": 0.5}}, time={"plan_from": 2.25}),
    ],
)
def test_any_scenario_has_a_report_a_figure_and_a_notebook_view(scenario, tmp_path):
    result = epiplan.simulate(
        scenario, "steady" if "steady" in scenario.to_dict().get("policies", ()) else "baseline"
    )
    assert "The epidemic" in result.save(tmp_path).read_text(encoding="utf-8")
    assert result.plot().data
    assert "<h1>Toy</h1>" in result._repr_mimebundle_()["text/html"]
    assert "nan" not in repr(result)
