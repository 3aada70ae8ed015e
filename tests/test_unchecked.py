"""Each of pandapower's tables and columns is used, cannot bear on an answer, or is named."""

import copy
import inspect
import pkgutil
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import EMPTY, open_ring, with_band
from pandapower.protection.protection_devices.fuse import Fuse
from pandapower.protection.protection_devices.ocrelay import OCRelay

import forward_pp as fp
from forward_pp.adapter.tables import BUS_COLUMNS, UNMODELLED_TABLES
from forward_pp.explain.findings import unchecked_among
from forward_pp.explain.passed_over import passed_over
from forward_pp.explain.unchecked import NOT_HELD, unchecked_by_engine, unchecked_over_time
from forward_pp.pipeline.task import read

TAP = "tap_side tap_neutral tap_step_percent tap_step_degree tap_pos tap_changer_type"
TAP_TABLE = "id_characteristic_table tap_dependency_table"
CURVE = "id_q_capability_characteristic reactive_capability_curve curve_style"
PHASES = "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling type"
WEATHER = """wind_speed_m_per_s wind_angle_degree conductor_outer_diameter_m emissivity
    air_temperature_degree_celsius reference_temperature_degree_celsius solar_absorptivity
    solar_radiation_w_per_sq_m r_theta_kelvin_per_mw mc_joule_per_m_k"""

# By some study, directly or through pandapower; so are `in_service` and the columns of buses.
USED = {
    "bus": "vn_kv min_vm_pu max_vm_pu",
    "line": """length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km max_i_ka df parallel
        max_loading_percent r0_ohm_per_km x0_ohm_per_km c0_nf_per_km""",
    "trafo": f"""sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent shift_degree
        parallel df max_loading_percent {TAP} {TAP.replace("tap", "tap2")} {TAP_TABLE}
        leakage_resistance_ratio_hv leakage_reactance_ratio_hv vector_group vk0_percent
        vkr0_percent mag0_percent mag0_rx si0_hv_partial xn_ohm rn_ohm""",
    "trafo3w": f"""sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv vk_hv_percent
        vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent pfe_kw i0_percent
        shift_mv_degree shift_lv_degree max_loading_percent tap_at_star_point {TAP} {TAP_TABLE}""",
    "impedance": "rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu",
    "dcline": "p_mw loss_percent loss_mw vm_from_pu vm_to_pu",
    "switch": "element et closed z_ohm in_ka",
    "ext_grid": "vm_pu va_degree controllable s_sc_max_mva rx_max x0x_max r0x0_max",
    "gen": "p_mw vm_pu scaling slack controllable",
    "sgen": "p_mw q_mvar scaling controllable type",
    "load": "p_mw q_mvar scaling controllable type",
    "storage": "p_mw q_mvar scaling controllable",
    "motor": "pn_mech_mw loading_percent cos_phi efficiency_percent scaling",
    "shunt": "p_mw q_mvar vn_kv step id_characteristic_table step_dependency_table",
    "ward": "ps_mw qs_mvar pz_mw qz_mvar",
    "xward": "ps_mw qs_mvar pz_mw qz_mvar r_ohm x_ohm vm_pu",
    "asymmetric_load": PHASES,
    "asymmetric_sgen": PHASES,
    "controller": "object order level initial_run",
    "pwl_cost": "power_type element et points",
    "poly_cost": """element et cp0_eur cp1_eur_per_mw cp2_eur_per_mw2 cq0_eur cq1_eur_per_mvar
        cq2_eur_per_mvar2""",
}
# Descriptions, and the data of short circuits, state estimation and other calculations.
NO_BEARING = {
    "bus": "type",
    "line": "type endtemp_degree",
    "trafo": "oltc power_station_unit pt_percent",
    "trafo3w": """vector_group vk0_x vkr0_x vk0_hv_percent vk0_mv_percent vk0_lv_percent
        vkr0_hv_percent vkr0_mv_percent vkr0_lv_percent""",  # three phases refuse the table
    "impedance": "rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu",  # the same
    "ext_grid": "s_sc_min_mva rx_min slack_weight",  # each slack feeds its own part of the grid
    "gen": "type vn_kv xdss_pu rdss_ohm cos_phi power_station_trafo pg_percent",
    "sgen": "current_source k rx generator_type lrc_pu max_ik_ka kappa",
    "load": "sn_mva",
    "storage": "type",
    "motor": "cos_phi_n efficiency_n_percent lrc_pu vn_kv rx",
    "asymmetric_load": "sn_mva sn_a_mva sn_b_mva sn_c_mva",
    "asymmetric_sgen": "current_source",
    "controller": "recycle",
    "poly_cost": "redispatch_up_eur_per_mw redispatch_down_eur_per_mw",
}
DESCRIPTIONS = "name geo zone std_type"
TABLES_WITHOUT_BEARING = ("measurement", "group", "bus_dc")
# Beside those in NOT_HELD. Some are used where an option or a flag says so, and named otherwise.
NAMED = {
    "line": f"temperature_degree_celsius alpha g0_us_per_km tdpf {WEATHER}",
    "switch": "type",
    "gen": f"slack_weight {CURVE}",
    "sgen": CURVE,
    "load": "const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent",
    "storage": "soc_percent min_e_mwh max_e_mwh",
    "xward": "slack_weight",
}
NOT_COLUMNS = {"net", "index", "kwargs", "geodata", "coords", "check"}


def pandapowers_columns():
    """From an empty net, the arguments of the create functions, and any schemas."""
    tables = {
        name: set(table.columns)
        for name, table in EMPTY.items()
        if isinstance(table, pd.DataFrame) and not name.startswith(("_", "res_"))
    }
    for name, function in vars(pp.create).items():
        table = name.removeprefix("create_").removesuffix("_from_parameters")
        if (
            name.startswith("create_")
            and (table := table.replace("transformer", "trafo")) in tables
        ):
            tables[table] |= inspect.signature(function).parameters.keys() - NOT_COLUMNS
    folder = find_spec("pandapower.network_schema")
    for module in pkgutil.iter_modules(folder.submodule_search_locations) if folder else ():
        for name, schema in vars(import_module(f"{folder.name}.{module.name}")).items():
            if name.endswith("_schema") and hasattr(schema, "columns") and name[:4] != "res_":
                tables.setdefault(name.removesuffix("_schema"), set()).update(schema.columns)
    return tables


def test_every_table_and_column_of_pandapower_is_accounted_for():
    tables, unsorted = pandapowers_columns(), []
    assert {"tap2_pos", "max_loading_percent"} <= tables["trafo"]
    for name in tables.keys() - {*UNMODELLED_TABLES, *TABLES_WITHOUT_BEARING}:
        known = {"in_service", *DESCRIPTIONS.split(), *BUS_COLUMNS.get(name, ())}
        known.update(*(kind.get(name, "").split() for kind in (USED, NO_BEARING, NAMED)))
        known.update(*(kind.get(name, ()) for kind in NOT_HELD.values()))
        unsorted += [f"{name}.{column}" for column in tables[name] - known]
    assert unsorted == []


@pytest.fixture(scope="module")
def plain():
    """One of each element, with nothing left unchecked."""
    net = open_ring()
    low, middle, lowest, far = pp.create_buses(net, 4, [0.4, 10.0, 0.4, 20.0])
    pp.create_transformer(net, 1, low, "0.63 MVA 20/0.4 kV")
    pp.create_transformer3w_from_parameters(
        net, 2, middle, lowest, 20, 10, 0.4, 2, 1, 1, 6, 6, 6, 1, 1, 1, 0, 0
    )
    pp.create_impedance(net, 3, far, 0.01, 0.01, 5.0)
    pp.create_gen(net, far, 1.0, 0.995)
    pp.create_sgen(net, 2, 0.4, 0.3, scaling=2.0)
    pp.create_storage(net, 2, -0.5, np.nan)
    pp.create_asymmetric_sgen(net, 2, 0.1, 0.1, 0.1)
    pp.create_shunt(net, 2, 0.01)
    net.user_pf_options["numba"] = False
    with_band(net)
    assert fp.reconfigure(net, apply=False).unchecked == ()
    return net


def with_cells(net, cells):
    net = copy.deepcopy(net)
    for key, value in cells.items():
        name, column = key.split(".")
        net[name][column] = pd.Series({0: value}).reindex(net[name].index, fill_value=None)
    return net


def test_a_limit_that_is_not_held_is_named_only_where_it_is_passed(plain):
    passed_and_kept = {
        "sgen.sn_mva": (0.9, 1.0),
        "sgen.max_p_mw": (0.7, 0.8),
        "sgen.min_q_mvar": (0.7, 0.6),
        "storage.min_p_mw": (-0.4, -0.5),
        "storage.sn_mva": (0.4, 0.0),
        "load.max_q_mvar": (0.1, 0.2),
        "asymmetric_sgen.sn_mva": (0.2, 0.3),
        "asymmetric_sgen.sn_b_mva": (0.05, 0.1),
        "gen.sn_mva": (0.9, 50.0),
        "gen.min_vm_pu": (1.0, 0.99),
        "gen.max_vm_pu": (0.99, 1.0),
        "impedance.sn_mva": (0.9, 50.0),
        "trafo.tap_min": (1, 0),
        "trafo.tap_max": (-1, 0),
        "shunt.max_step": (0, 1),
    }
    passed, kept = (
        with_cells(plain, {key: pair[side] for key, pair in passed_and_kept.items()})
        for side in (0, 1)
    )
    assert fp.reconfigure(kept).unchecked == ()
    named = [phrase.split("In the result, ")[1] for phrase in fp.reconfigure(passed).unchecked]
    assert sorted(named) == sorted(key.replace(".", " 0 is beyond its ") for key in passed_and_kept)
    assert "power limits of sgen 0" in "; ".join(
        unchecked_among([*unchecked_by_engine(read(passed).grid)])
    )
    assert "sgen" not in "; ".join(unchecked_among([*unchecked_by_engine(read(kept).grid)]))


@pytest.mark.parametrize(
    ("cells", "study", "text"),
    [
        ({"storage.max_e_mwh": 1.0}, "profiles", "stored energy of storage 0"),
        ({"switch.type": "recloser"}, "power flow", "the type of switch 0,"),
        ({"switch.type": "recloser"}, "reliability", "the type of switch 0,"),
        ({"sgen.reactive_capability_curve": True}, "power flow", "curve of sgen 0"),
        ({"gen.slack_weight": 0.5}, "power flow", "slack_weight of gen 0"),
        ({"trafo.tap_pos": 1, "trafo.tap_changer_type": None}, "power flow", "tap_pos of trafo 0"),
        ({"line.temperature_degree_celsius": 70}, "power flow", "celsius of line 0,"),
        ({"line.tdpf": True}, "power flow", "the heating of line 0 "),
    ],
)
def test_a_setting_that_a_study_passes_over_is_named(plain, cells, study, text):
    assert [*passed_over(plain, study)] == []
    net = with_cells(plain, cells)
    (phrase,) = passed_over(net, study)
    assert text in phrase.text
    if study == "profiles":
        assert [*passed_over(net, "power flow")] == []


def test_a_setting_is_not_named_where_it_is_used(plain):
    net = with_cells(plain, {"switch.type": "CB_DTOC", "trafo.tap_pos": 1})
    net.line = net.line.assign(temperature_degree_celsius=70.0, alpha=0.004)
    net.load["const_z_p_percent"] = 50.0
    pp.set_user_pf_options(net, consider_line_temperature=True)
    assert fp.reconfigure(net, apply=False).unchecked == ()
    pp.set_user_pf_options(net, voltage_depend_loads=False)
    net["heat_pump"] = pd.DataFrame({"bus": [1, 2], "in_service": [False, True]})
    dependence, table = fp.reconfigure(net).unchecked
    assert "voltage dependence of load 0, 1" in dependence
    assert table == "heat_pump 1, as no power flow reads that table"


def test_a_load_current_above_a_pick_up_is_named():
    net = with_band(open_ring(tie=2))  # switch 0 carries 59 A, and switch 11 carries 89 A
    Fuse(net, 0, rated_i_a=63)
    Fuse(net, 1, rated_i_a=1, in_service=False)
    relay = object.__new__(OCRelay)  # its constructor would run a short-circuit study
    vars(relay).update(switch_index=11, I_g=0.1, I_gg=2.0, I_s=None)
    net.protection.loc[2] = {"object": relay, "in_service": True}
    (selectivity,) = fp.reconfigure(net, max_operations=0).unchecked
    assert "switch 0, 11 trip selectively" in selectivity
    relay.I_g = 0.08
    assert "current at switch 11 is above" in fp.reconfigure(net, max_operations=0).unchecked[-1]
    assert "current at switch 0 is above" in fp.restore(net, lines=5).unchecked[-1]


def test_a_limit_that_a_profile_may_pass_is_named(plain):
    net = with_cells(plain, {"sgen.sn_mva": 1.0})
    for p_mw, count in ((0.4, 0), (0.5, 1)):
        cases = read(net, profiles={("sgen", "p_mw"): pd.DataFrame([0.0, p_mw])}).cases
        phrases = unchecked_among([*unchecked_over_time(cases, all_solved=False)])
        assert [one[:22] for one in phrases] == ["power limits of sgen 0"] * count


@pytest.mark.parametrize("name", ["case33bw", "mv_oberrhein"])
def test_an_ordinary_net_has_nothing_to_name(named, name):
    net = with_band(named(name))
    assert fp.reconfigure(net, apply=False).unchecked == ()
    for study in ("outage", "profiles", "reliability"):
        assert [*passed_over(net, study)] == []
