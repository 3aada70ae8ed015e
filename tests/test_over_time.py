"""Load and generation over time, and the studies of many scenarios."""

import copy

import brute_force
import joblib
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import simbench
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import assert_radial_and_supplied, assert_same_tables, random_net, ring, runpp_loss

import forward_pp as fp
from forward_pp.adapter.profiles import profile_errors


def at_step(net, profiles, step):
    net = copy.deepcopy(net)
    for (table, column), frame in profiles.items():
        if len(frame.columns):
            net[table].loc[frame.columns, column] = frame.loc[step]
    return net


def day_and_night(net, steps, seed=0):
    """Half of the loads peak when the other half rest."""
    random = np.random.default_rng(seed)
    wave = np.outer(np.sin(np.arange(steps)), random.choice([-0.8, 0.8], len(net.load)))
    factor = (1 + wave) * random.uniform(0.2, 1.5, len(net.load))
    profiles = {("load", c): pd.DataFrame(factor * net.load[c].values) for c in ("p_mw", "q_mvar")}
    sun = np.outer(random.random(steps), net.sgen.p_mw)
    return {**profiles, ("sgen", "p_mw"): pd.DataFrame(sun)}


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "steps"), [(0, 1), (1, 5), (2, 5), (3, 60), (4, 60), (5, 60)])
def test_the_least_mean_loss_matches_brute_force(seed, steps):
    net = random_net(seed, buses=9, ties=3, solar=True)
    profiles, trees = day_and_night(net, steps, seed), brute_force.spanning_trees(net)
    solved = [brute_force.solve_all(at_step(net, profiles, step), trees) for step in range(steps)]
    mean = np.mean([each.loss_mw for each in solved], axis=0)
    as_given = (trees == net.line.in_service.to_numpy()).all(axis=1)
    original = copy.deepcopy(net)
    result = fp.reconfigure(net, profiles=profiles)
    assert result.loss_mw == pytest.approx(mean.min(), rel=1e-6)
    assert result.initial_loss_mw == pytest.approx(mean[as_given].item(), rel=1e-6)
    assert (len(result.checked_steps) == steps) == (steps < 60)
    assert_same_tables(net, original, but=("res", ("line", "in_service")))


def test_a_limit_holds_on_one_unremarkable_step_in_a_thousand():
    net = ring(7)
    p_mw = pd.DataFrame(np.outer(np.linspace(0.8, 1.2, 1000), net.load.p_mw))
    p_mw.loc[500] = [0.2, 0.2, 5.0, 0.2, 0.2, 0.2]
    net.line["in_service"] = net.line.index != 1
    net.line.loc[2, "max_i_ka"] = 0.1
    result = fp.reconfigure(net, profiles={("load", "p_mw"): p_mw})
    assert result.feasible
    assert net.line.index[~net.line.in_service].tolist() == [2]
    assert 500 in result.checked_steps


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_no_answer_is_worse_than_the_start_over_all_steps(seed):
    net = random_net(seed, buses=9, ties=3, solar=True)
    profiles, start = day_and_night(net, 60, seed), net.line.in_service.to_numpy(copy=True)
    net.bus["min_vm_pu"], net.line["max_i_ka"] = 0.985, 0.06
    result = fp.reconfigure(net, profiles=profiles)
    both, solved = np.array([start, net.line.in_service]), []
    for step in range(60):
        for (table, column), frame in profiles.items():
            net[table][column] = frame.loc[step]
        solved.append(brute_force.solve_all(net, both))
    before, after = np.sum([each.violation for each in solved], axis=0)
    assert after <= before + 1e-6
    assert after < before - 1e-6 or result.loss_mw <= result.initial_loss_mw
    in_breach = sum(each.violation[1] > 1e-6 for each in solved)
    assert result.feasible or f"in {in_breach} of 60 load cases" in str(result)


@pytest.mark.slow
def test_a_simbench_year_beats_the_net_as_given_and_its_snapshots_answer(named):
    net, as_given, snapshot = (named("1-MV-rural--0-sw") for _ in range(3))
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    result = fp.reconfigure(net, profiles=profiles)
    fp.reconfigure(snapshot)
    assert_radial_and_supplied(net)
    steps = np.random.default_rng(0).choice(35_136, 40, replace=False)

    def mean_loss(own):
        own.pop("profiles")
        return np.mean([runpp_loss(at_step(own, profiles, step)) for step in steps])

    ours = mean_loss(net)
    assert ours <= min(mean_loss(as_given), mean_loss(snapshot))
    assert result.loss_mw == pytest.approx(ours, rel=0.15)
    assert "Mean loss over 35136 load cases" in str(result)


def test_profiles_that_do_not_fit_are_named():
    net = ring()
    p_mw = pd.DataFrame(1.0, range(4), [0, 1, 77])
    p_mw.loc[2, 1] = np.nan
    profiles = {
        ("load", "p_mw"): p_mw,
        ("load", "q_mvar"): pd.DataFrame(0.1, range(3), [0]),
        ("line", "length_km"): pd.DataFrame(1.0, range(4), [0]),
    }
    for study in (
        lambda: fp.reconfigure(net, profiles=profiles),
        lambda: fp.reconfigure_steps(net, profiles),
    ):
        with pytest.raises(fp.ForwardError) as error:
            study()
        for cause in (
            "no load 77",
            "load 1 is NaN",
            "load case 2",
            "has 3 load cases",
            "only these can vary",
        ):
            assert cause in str(error.value)


def test_steps_are_called_unlike_only_where_their_labels_differ():
    def complaints(other_key, labels):
        profiles = {
            other_key: pd.DataFrame(0.1, labels, [0]),
            ("load", "p_mw"): pd.DataFrame(1.0, range(3), [0]),
        }
        return profile_errors(ring(), profiles)

    (unknown,) = complaints(("heat_pump", "p_mw"), [*"abc"])
    assert unknown.startswith("profiles[('heat_pump', 'p_mw')]: only these can vary")
    assert complaints(("load", "q_mvar"), pd.Index([0, 1, 2], dtype="Int64")) == []
    (unlike,) = complaints(("load", "q_mvar"), [0, 2, 1])
    assert unlike.endswith("row 1 is 1 here and 2 there")


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (pd.DataFrame(1.0, [0], pd.MultiIndex.from_tuples([(0, 1)])), "no load (0, 1)"),
        (pd.DataFrame(1.0, [0], [True]), "no load True"),
        (pd.DataFrame([[1 + 1j]]), "load 0 is NaN, infinite or not a number"),
        (pd.DataFrame({0: pd.to_datetime(["2020"])}), "load 0 is NaN, infinite or not a number"),
    ],
)
def test_an_odd_profile_is_named(frame, cause):
    with pytest.raises(fp.ForwardError) as error:
        fp.reconfigure(ring(), profiles={("load", "p_mw"): frame})
    assert cause in str(error.value)


def test_profiles_have_a_size_limit_far_above_ten_years():
    def flat(*shape):
        return {("load", "p_mw"): pd.DataFrame(np.broadcast_to(1.0, shape), copy=False)}

    net = ring()
    for shape in ((10**9, 1), (10**7, 10**4)):
        with pytest.raises(fp.ForwardError, match=r"\(limit 10,000,000\).*\(limit 10,000,000,000"):
            fp.reconfigure_steps(net, flat(*shape))
    pp.create_loads(net, [1] * 2000, 0.0)
    assert profile_errors(net, flat(350_640, 2000)) == []


def test_a_step_without_a_solution_is_named():
    p_mw = pd.DataFrame([[1.0], [9000.0]], ["calm", "typo"])
    with pytest.raises(fp.ForwardError, match="in load case typo"):
        fp.reconfigure(ring(), profiles={("load", "p_mw"): p_mw})


def test_each_step_gets_its_own_best_and_a_failure_is_a_row():
    net = random_net(7, buses=9, ties=3, solar=True)
    profiles = day_and_night(net, 5)
    profiles["load", "p_mw"].loc[3] *= 1000
    table = fp.reconfigure_steps(net, profiles)
    assert "kW typed as MW" in table.error[3]
    assert np.isnan(table.loss_mw[3])
    for step in (0, 1, 2, 4):
        own = at_step(net, profiles, step)
        every = brute_force.solve_all(own, brute_force.spanning_trees(own))
        assert table.loss_mw[step] == pytest.approx(every.loss_mw.min(), rel=1e-6)
        own.line["in_service"] = ~own.line.index.isin(table.open_lines[step])
        assert runpp_loss(own) == pytest.approx(table.loss_mw[step])


def test_a_gens_profile_counts():
    net = ring(7)
    pp.create_gen(net, 1, 0.0, vm_pu=1.0)
    profiles = {("gen", "p_mw"): pd.DataFrame(np.linspace(0, 4, 30))}
    result = fp.reconfigure(net, profiles=profiles)
    losses = [runpp_loss(at_step(net, profiles, step)) for step in range(30)]
    assert result.loss_mw == pytest.approx(np.mean(losses), rel=1e-6)


def test_simbench_study_cases_move_the_slacks_voltage_too(named):
    net = named("1-MV-rural--0-sw")
    cases = simbench.get_absolute_values(net, profiles_instead_of_study_cases=False)
    net.pop("profiles")
    result = fp.reconfigure(net, profiles=cases)
    labels = cases["ext_grid", "vm_pu"].index
    assert result.loss_mw == pytest.approx(
        np.mean([runpp_loss(at_step(net, cases, s)) for s in labels])
    )


@pytest.mark.parametrize("steps", [3, 30])
def test_a_slacks_voltage_decides_who_feeds_whom(steps):
    #  0 ─── 1 ─── 2 ─── 3 ─── 4, with slacks at 0 and 4; the one at 4 sags to the floor
    net = ring(5, r=2.0)
    net.line = net.line.drop(4)
    pp.create_ext_grid(net, 4)
    net.bus["min_vm_pu"] = 0.95
    profiles = {("ext_grid", "vm_pu"): pd.DataFrame({1: np.linspace(1.0, 0.951, steps)})}
    assert fp.reconfigure_steps(
        net, {k: v.tail(1) for k, v in profiles.items()}
    ).open_lines.item() == (3,)
    assert fp.reconfigure(net, profiles=profiles).feasible
    assert net.line.index[~net.line.in_service].tolist() == [3]


def both_studies(n_jobs):
    net = random_net(7, buses=9, ties=3, solar=True)
    net.user_pf_options["numba"] = False  # or each worker would compile pandapower's power flow
    steps = fp.reconfigure_steps(net, day_and_night(net, 4), n_jobs=n_jobs)
    return steps, fp.outage_study(net, n_jobs=n_jobs)


@pytest.mark.slow
def test_two_processes_give_the_same_tables():
    for alone, shared in zip(both_studies(1), both_studies(2), strict=True):
        assert (shared.error == "").all()
        pd.testing.assert_frame_equal(alone, shared)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_tables():
    # The recipe in the manual runs one with processes.
    address = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    address["worker_dashboard_address"] = "127.0.0.1:0"
    with (
        LocalCluster(n_workers=2, processes=False, threads_per_worker=1, **address) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        on_cluster = both_studies(1)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(done.values()) > 0
    for alone, shared in zip(both_studies(1), on_cluster, strict=True):
        pd.testing.assert_frame_equal(alone, shared)
