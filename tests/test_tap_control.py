"""With `run_control`, every figure is that of `runpp(run_control=True)` from the net's own taps."""

import copy
import json
import re
from functools import partial

import brute_force
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import assert_same_tables, random_net, runpp_loss, runpp_violation, with_band
from pandapower.control import ContinuousTapControl, DiscreteTapControl
from pandapower.control.basic_controller import Controller

import forward_pp as fp
from forward_pp.cli import main
from forward_pp.pipeline.task import read
from forward_pp.pipeline.verify import Outcome

TAP = {"tap_neutral": 0, "tap_min": -6, "tap_max": 6, "tap_changer_type": "Ratio"}


def regulated(seed, continuous=False, side="hv", **tap):
    """Buses 0 and 1 are each behind a weak transformer, with a controller on its tap."""
    net = random_net(seed, buses=7, ties=2, slacks=2)
    net.ext_grid = net.ext_grid.iloc[:0]
    pp.create_ext_grid(net, high := pp.create_bus(net, 110.0))
    tap = {**TAP, "tap_side": side, "tap_step_percent": 1.5, **tap}
    for bus in (0, 1):
        pp.create_transformer_from_parameters(
            net, high, bus, 3.0, 110.0, 10.0, 1.0, 12.0, 5.0, 0.3, tap_pos=2 * bus - 1, **tap
        )
        if continuous:
            ContinuousTapControl(net, bus, 1.02, level=bus)
        else:
            DiscreteTapControl(net, bus, 1.01, 1.035)
    return with_band(net, 0.99, 1.03)


def controlled(net, closed=None):
    """A copy after pandapower has run its controllers, with its violation and loss."""
    net = copy.deepcopy(net)
    net.line["in_service"] = net.line.in_service if closed is None else closed
    pp.runpp(net, run_control=True)
    return net, runpp_violation(net), runpp_loss(net)


def trees(net):
    lines_alone = copy.deepcopy(net)
    pp.create_ext_grid(lines_alone, 0), pp.create_ext_grid(lines_alone, 1)
    return brute_force.spanning_trees(lines_alone)


@pytest.mark.slow
@settings(max_examples=4)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from(["hv", "lv"]))
def test_the_answer_equals_brute_force_around_the_controlled_runpp(seed, continuous, side):
    net = regulated(seed, continuous, side)
    start, solved = copy.deepcopy(net), [controlled(net, closed) for closed in trees(net)]
    _, violation, loss = min(solved, key=lambda one: (round(one[1], 7), one[2]))
    result = fp.reconfigure(net, run_control=True)
    assert (result.violations.excess.sum(), result.loss_mw) == pytest.approx(
        (violation, loss), abs=2e-6
    )
    assert result.initial_loss_mw == pytest.approx(controlled(start)[2])
    assert "candidates" not in str(result) and not result.unchecked
    expected = controlled(start, net.line.in_service)[0]
    pd.testing.assert_series_equal(net.trafo.tap_pos, expected.trafo.tap_pos)
    assert net.res_bus.vm_pu.to_numpy() == pytest.approx(expected.res_bus.vm_pu)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "parts"), [(partial(fp.restore, lines=165), True), (fp.reconfigure, False)]
)
def test_the_verdict_knows_where_taps_that_stay_from_step_to_step_end(named, study, parts):
    net = with_band(named("mv_oberrhein"), floor := 0.96, 1.05)
    for trafo in net.trafo.index:
        DiscreteTapControl(net, trafo, 1.0, 1.02)
    result = study(net, run_control=True, apply=False)
    pp.runpp(net, run_control=True)
    for step in result.operations.itertuples():
        net.switch.loc[step.element_index, "closed"] = step.action == "close"
        pp.runpp(net, run_control=True)
    assert (net.res_bus.vm_pu.min() < floor) == parts
    assert ("not with the taps where the switching would leave them" in str(result)) == parts
    if parts:
        assert "tap positions that the earlier steps leave" in result.operations.warning.iloc[-1]
        assert f"{net.res_bus.vm_pu.min():.5g} p.u. (limit" in result.notes[-1]
        for trafo, tap in re.findall(r"trafo (\d+) to tap (-?\d+)", result.notes[-1]):
            net.trafo.loc[int(trafo), "tap_pos"] = int(tap)
        pp.runpp(net, run_control=True)
        assert net.res_bus.vm_pu.min() == pytest.approx(result.min_vm_pu)


def with_three_windings(side):
    net = regulated(3)
    far = pp.create_bus(net, 20.0)
    pp.create_load(net, far, 4.0, 2.0)
    unit = pp.create_transformer3w(net, 7, far, 1, "63/25/38 MVA 110/20/10 kV")
    net.trafo3w.loc[unit, ["tap_side", "tap_changer_type"]] = side, "Ratio"
    net.trafo.loc[1, "in_service"] = False
    DiscreteTapControl(
        net, unit, 1.03, 1.05, side="mv" if side == "mv" else "lv", element="trafo3w"
    )
    return net


def with_one_controller_for_both():
    net = regulated(4)
    net.controller = net.controller.iloc[:0]
    DiscreteTapControl(net, [0, 1], np.array([1.01, 0.97]), np.array([1.035, 0.995]))
    return net


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        *(lambda side=side: with_three_windings(side) for side in ("hv", "mv", "lv")),
        with_one_controller_for_both,
        lambda: regulated(5, tap_step_degree=25.0),
        lambda: regulated(5, True, "lv", tap_step_degree=25.0),
        lambda: regulated(6, tap_step_percent=-1.5),
        lambda: regulated(7, True, tap_min=-1, tap_max=1),
    ],
)
def test_the_engine_moves_taps_as_pandapower_does(build):
    grid = (task := read(build(), run_control=True)).grid
    assert not grid.other_controllers
    for closed in (grid.switching.closed | grid.switching.operable, grid.switching.closed):
        for line in (0, 3):
            closed = closed & (np.arange(len(closed)) != line)
            outcome = Outcome(grid, task.cases, closed)
            assert outcome.estimate.converged and outcome.estimate.agrees_with(outcome.load_flow)


def test_mv_oberrhein_ends_as_well_as_branch_exchange_around_the_controlled_runpp(named):
    net = with_band(named("mv_oberrhein"), 0.97, 1.05)
    for trafo in net.trafo.index:
        DiscreteTapControl(net, trafo, 1.0, 1.02)
    start = copy.deepcopy(net)
    result = fp.reconfigure(net, run_control=True)
    start.switch["closed"] = net.switch.closed
    _, violation, loss = controlled(start)
    assert result.loss_mw == pytest.approx(loss)
    assert violation < 0.002718 and 1000 * loss < 1037.97


@pytest.mark.slow
def test_restorations_outages_plans_and_profiles_start_from_the_nets_own_taps():
    net = with_band(regulated(1))
    before = copy.deepcopy(net)
    restored = fp.restore(net, lines=0, run_control=True, apply=False)
    closed = net.line.in_service.copy()
    for step in restored.operations.itertuples():
        closed[step.element_index] = step.action == "close"
        assert step.loss_mw == pytest.approx(controlled(net, closed)[2])
    assert fp.outage_study(net, run_control=True).loss_mw[0] == pytest.approx(restored.loss_mw)
    assert_same_tables(net, before, but=[("controller", "object")])
    restored.apply(net)
    assert net.trafo.tap_pos.equals(controlled(before, closed)[0].trafo.tap_pos)

    p_mw = pd.DataFrame(np.outer(np.linspace(0.1, 1.3, 26), before.load.p_mw))
    net = copy.deepcopy(before)
    result = fp.reconfigure(net, profiles={("load", "p_mw"): p_mw}, run_control=True)
    losses = []
    for _, powers in p_mw.iterrows():
        before.load["p_mw"] = powers
        losses.append(controlled(before, net.line.in_service)[2])
    assert result.loss_mw == pytest.approx(np.mean(losses))


class Compensator(Controller):
    """A user's own: reactive power at bus 5 while its voltage is low."""

    def __init__(self, net):
        super().__init__(net)
        self.net, self.steps = None, 0

    def is_converged(self, net):
        return self.steps == 3 or net.res_bus.vm_pu[5] > 1.025

    def control_step(self, net):
        self.steps += 1
        (self.net or net).sgen.loc[0, "q_mvar"] += 0.2


@pytest.mark.slow
def test_another_controller_is_run_by_pandapower_on_a_short_list():
    net = regulated(2)
    pp.create_sgen(net, 5, 0.0)
    own = Compensator(net)
    start, solved = copy.deepcopy(net), [controlled(net, closed) for closed in trees(net)]
    own.net = net  # as some do
    result = fp.reconfigure(net, run_control=True)
    best, _, loss = min(solved, key=lambda one: (round(one[1], 7), one[2]))
    assert result.loss_mw == pytest.approx(loss)
    assert "does not simulate controller 2 (Compensator)" in str(result)
    assert net.sgen.q_mvar[0] == best.sgen.q_mvar[0] > start.sgen.q_mvar[0]
    assert own.steps == 0


class Faulty(Controller):
    def is_converged(self, net):
        return {False: True}[net.line.in_service.iloc[-2:].any()]


def test_a_controller_that_raises_on_a_candidate_is_named():
    net = regulated(1)
    Faulty(net)
    with pytest.raises(fp.ForwardError, match=r"controller 2 \(Faulty\) raised KeyError"):
        fp.reconfigure(net, run_control=True)


@pytest.mark.slow
def test_the_tap_of_a_standby_transformer_is_left_to_pandapower():
    net = regulated(1)
    spare = pp.create_transformer(net, 7, 0, "25 MVA 110/10 kV")
    pp.create_switch(net, 0, spare, "t", closed=False)
    DiscreteTapControl(net, spare, 1.01, 1.035)
    start, result = copy.deepcopy(net), fp.reconfigure(net, run_control=True)
    assert "of trafo 2 while that transformer is switched out" in str(result)
    assert result.loss_mw == pytest.approx(controlled(start, net.line.in_service)[2])


def hunting(net):
    controller = net.controller.object[1]
    controller.vm_lower_pu, controller.vm_upper_pu = 1.0100, 1.0101


def without_a_type(net):
    net.trafo.loc[1, "tap_changer_type"] = None


def without_a_step(net):
    net.trafo.loc[1, "tap_step_percent"] = 0.0


def without_a_position(net):
    net.trafo.loc[1, "tap_pos"] = np.nan


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (hunting, r"^controller 1 \(DiscreteTapControl\) of trafo 1 does not settle.*narrower"),
        (without_a_type, "^trafo 1: controller 1 .* without a tap_changer_type"),
        (without_a_step, "^trafo 1: controller 1 .* no tap_step_percent"),
        (without_a_position, "^trafo 1: controller 1 .* tap_pos is empty"),
    ],
)
def test_an_error_names_the_transformer_and_changes_nothing(spoil, message):
    net = regulated(1)
    spoil(net)
    before = pp.to_json(net)
    for study in (fp.reconfigure, fp.outage_study, lambda net, **how: fp.restore(net, 0, **how)):
        with pytest.raises(fp.ForwardError, match=message):
            study(net, run_control=True)
    assert pp.to_json(net) == before


@pytest.mark.slow
def test_the_command_runs_control_and_writes_the_taps(tmp_path, capsys):
    net = regulated(1, continuous=True)
    pp.to_json(net, source := str(tmp_path / "grid.json"))
    main(["reconfigure", source, "--run-control", "--json", "-o", str(tmp_path / "best.json")])
    result = fp.reconfigure(net, run_control=True)
    assert json.loads(capsys.readouterr().out)["loss_mw"] == pytest.approx(result.loss_mw)
    assert runpp_loss(pp.from_json(tmp_path / "best.json")) == pytest.approx(result.loss_mw)


@pytest.mark.slow
def test_whole_number_taps_become_fractions_only_where_a_controller_makes_them_so():
    for continuous in (False, True):
        net = regulated(1, continuous)
        net.trafo["tap_pos"] = net.trafo.tap_pos.astype("int32")
        loss_mw = fp.reconfigure(net, run_control=True).loss_mw
        assert net.trafo.tap_pos.dtype == (float if continuous else "int32")
        assert runpp_loss(net) == pytest.approx(loss_mw)


def behind_a_star_point_tap(net):
    """One three-winding transformer takes the place of the two."""
    net.trafo, net.controller = net.trafo.iloc[:0], net.controller.iloc[:0]
    sizes = (110.0, 10.0, 10.0, 6.0, 3.0, 3.0, 12.0, 10.0, 12.0, 1.0, 1.0, 1.0, 5.0, 0.3)
    tap = {**TAP, "tap_side": "mv", "tap_step_percent": 1.5, "tap_step_degree": 0.0, "tap_pos": 1}
    pp.create_transformer3w_from_parameters(
        net, net.ext_grid.bus.iloc[0], 0, 1, *sizes, tap_at_star_point=True, **tap
    )
    DiscreteTapControl(net, 0, 1.01, 1.035, side="mv", element="trafo3w")


def with_a_tap_table(net):
    """Uneven steps, and an impedance that changes with them."""
    step = np.arange(-6, 7)
    net["trafo_characteristic_table"] = pd.DataFrame(
        {
            "id_characteristic": 0,
            "step": step,
            "voltage_ratio": 1 + 0.014 * step + 0.0004 * step**2,
            "angle_deg": 0.0,
            "vk_percent": 12 + 0.3 * step,
            "vkr_percent": 1 + 0.03 * step,
        }
    )
    net.trafo["tap_dependency_table"], net.trafo["id_characteristic_table"] = True, 0


@pytest.mark.slow
@pytest.mark.parametrize("run_control", [False, True])
@pytest.mark.parametrize("rebuild", [behind_a_star_point_tap, with_a_tap_table])
def test_taps_at_a_star_point_and_in_a_table_equal_brute_force(rebuild, run_control):
    rebuild(net := regulated(5))

    def figures(closed):
        trial = copy.deepcopy(net)
        trial.line["in_service"] = closed
        pp.runpp(trial, run_control=run_control)
        return round(runpp_violation(trial), 7), runpp_loss(trial)

    best = min(map(figures, trees(net)))
    result = fp.reconfigure(copy.deepcopy(net), run_control=run_control)
    assert (result.violations.excess.sum(), result.loss_mw) == pytest.approx(best, abs=2e-6)
    assert not (result.loss_bound_mw > best[1] * (1 + 1e-6))
