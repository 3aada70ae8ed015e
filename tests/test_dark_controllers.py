"""A controller whose bus or element has no supply does nothing, and costs no copy of its data."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import assert_same_tables, open_ring, with_band, with_q_of_v
from pandapower import control
from pandapower.control.basic_controller import Controller
from pandapower.control.controller.DERController import PQVArea4120V2
from pandapower.timeseries import DFData

import forward_pp as fp
from forward_pp.adapter.copies import private_copy, working_copy


class HomeMade(Controller):
    """Sets a plant's reactive power by a voltage, with no thought of a bus without one."""

    def __init__(self, net, rule, measured=2, plant_at=2, attribute="where"):
        super().__init__(net)
        self.rule, self.attribute, self.plant = rule, attribute, pp.create_sgen(net, plant_at, 0.5)
        setattr(self, attribute, measured)

    def wanted(self, net):
        return self.rule(net.res_bus.vm_pu[getattr(self, self.attribute)])

    def is_converged(self, net):
        return abs(net.sgen.q_mvar[self.plant] - self.wanted(net)) < 1e-4

    def control_step(self, net):
        net.sgen.loc[self.plant, "q_mvar"] = self.wanted(net)


def by_characteristic(net):
    curve = control.Characteristic(net, [0.9, 1.1], [0.3, -0.3])
    plant = pp.create_sgen(net, 2, 0.5)
    control.CharacteristicControl(net, "sgen", "q_mvar", plant, "res_bus", "vm_pu", 2, curve.index)


def capacitor(net, at):
    shunt = pp.create_shunt(net, at, -0.3, step=1, max_step=4)
    control.DiscreteShuntController(net, shunt, 1.0, bus_index=2, tol=0.02)


def tap(net):
    pp.create_transformer(net, 2, pp.create_bus(net, 0.4), "0.63 MVA 20/0.4 kV")
    control.ContinuousTapControl(net, [0], 1.02)


CONTROLLERS = {
    "Q(V)": lambda net: with_q_of_v(net, [2]),
    "characteristic": by_characteristic,
    "capacitor": lambda net: capacitor(net, 2),
    "capacitor elsewhere": lambda net: capacitor(net, 4),
    "tap": tap,
    "writes NaN": lambda net: HomeMade(net, lambda vm_pu: 1 - vm_pu),
    "writes NaN elsewhere": lambda net: HomeMade(net, lambda vm_pu: 1 - vm_pu, plant_at=4),
    "raises": lambda net: HomeMade(net, lambda vm_pu: 0.1 * round(vm_pu)),
    "takes NaN for low": lambda net: HomeMade(net, lambda vm_pu: 0.1 if vm_pu > 0.5 else 0.4),
    "takes NaN for low elsewhere": lambda net: HomeMade(
        net, lambda vm_pu: 0.1 if vm_pu > 0.5 else 0.4, plant_at=4, attribute="measured_bus"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("add", CONTROLLERS.values(), ids=CONTROLLERS)
def test_it_is_as_if_it_were_not_there(add):
    add(net := with_band(open_ring(tie=3)))
    without = copy.deepcopy(net)
    expected, result = fp.restore(without, buses=[2]), fp.restore(net, buses=[2], run_control=True)
    assert result.unserved_mw == 1.0 and result.loss_mw == pytest.approx(expected.loss_mw)
    in_the_dark = slice(1, None)  # bus 2 has supply until the second step
    losses = (one.operations.loss_mw.tolist()[in_the_dark] for one in (result, expected))
    assert next(losses) == pytest.approx(next(losses))
    without.controller = net.controller
    assert_same_tables(net, without, but=["res"])
    assert "taps" not in str(result) and "does not converge" not in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("area", [None, PQVArea4120V2])
def test_a_controller_of_several_plants_goes_on_with_those_that_have_supply(area):
    net, alone = open_ring(tie=3), open_ring(tie=3)
    with_q_of_v(net, [2, 3], pqv_area=area and area())
    with_q_of_v(alone, [3], pqv_area=area and area())
    fp.restore(net, buses=[2], run_control=True)
    alone.switch["closed"] = net.switch.closed
    pp.runpp(alone, run_control=True)
    assert alone.sgen.q_mvar[0] > 0.01
    assert net.sgen.q_mvar.tolist() == pytest.approx([0.0, alone.sgen.q_mvar[0]], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("plants", [[2], [2, 3, 5]])
def test_a_station_controller_goes_on_while_a_plant_has_tripped(plants):
    net, count = open_ring(tie=3), len(plants)
    pp.create_sgens(net, plants, 0.5, sn_mva=5.0)
    control.BinarySearchControl(
        net, ctrl_in_service=True, output_element="sgen", output_variable="q_mvar",
        output_element_index=[*range(count)], output_element_in_service=[True] * count,
        output_values_distribution=[1] * count, input_element="res_bus", input_variable="vm_pu",
        input_element_index=[plants[-1]], set_point=0.997, voltage_ctrl=True, bus_idx=plants[-1],
        control_modus="V_ctrl", tol=1e-6,
    )  # fmt: skip
    result = fp.restore(net, lines=[1], run_control=True)
    assert result.unserved_mw == 0 and result.operations.min_vm_pu.notna().all()
    assert net.res_bus.vm_pu[plants[-1]] == pytest.approx(0.997, abs=1e-5)


def test_the_tap_of_a_transformer_that_is_switched_off_stays_though_its_busbar_is_live():
    net = open_ring(tie=3)
    net.ext_grid["bus"] = high = pp.create_bus(net, 110.0)
    for _ in range(2):
        trafo = pp.create_transformer(net, high, 0, "25 MVA 110/20 kV")
        pp.create_switches(net, [high, 0], [trafo] * 2, "t")
    control.ContinuousTapControl(net, 0, 1.03, check_tap_bounds=False)
    result = fp.restore(net, trafos=[0], run_control=True)
    assert net.trafo.tap_pos.tolist() == [0, 0] and "differ" not in str(result)


def test_a_controller_that_raises_for_another_reason_is_still_named():
    net = open_ring(tie=3)
    HomeMade(net, lambda vm_pu: 0.0 if vm_pu > 0.997 else 1 / 0, measured=5, plant_at=5)
    net.line.loc[5, "length_km"] = 0.9
    with pytest.raises(fp.ForwardError, match=r"controller 0 \(HomeMade\) raised ZeroDivision"):
        fp.restore(net, buses=[1], run_control=True)


def test_a_spare_bus_does_not_excuse_a_controller_that_never_settles():
    net = open_ring()
    pp.create_bus(net, 20.0, in_service=False)
    HomeMade(net, lambda vm_pu: 0.0).is_converged = lambda net: False
    with pytest.raises(fp.ForwardError, match="does not settle"):
        fp.reconfigure(net, run_control=True)


def test_a_controller_may_add_the_first_row_of_a_table():
    net = open_ring()
    adder = HomeMade(net, abs, measured=4, plant_at=4)
    adder.is_converged = lambda net: len(net.shunt) > 0
    adder.control_step = lambda net: pp.create_shunt(net, 4, -0.1)
    assert fp.restore(net, buses=[2], run_control=True, apply=False).unserved_mw == 1.0


def test_a_controller_may_scale_its_plant_to_nothing():
    net = open_ring()
    curtailer = HomeMade(net, abs)
    curtailer.is_converged = lambda net: net.sgen.scaling[0] == 0
    curtailer.control_step = lambda net: net.sgen.update({"scaling": [0.0]})
    fp.reconfigure(net, run_control=True)
    assert net.sgen.scaling[0] == net.res_sgen.p_mw[0] == 0


def test_data_is_shared_among_the_power_flows_and_state_is_not():
    net, table = open_ring(), pd.DataFrame(np.ones((20_000, 2)))
    control.ConstControl(net, "load", "p_mw", [0], profile_name=[0], data_source=DFData(table))
    own = HomeMade(net, abs)
    own.forecasts, own.recent = {"p_mw": table.copy()}, np.zeros(3)
    first = private_copy(net, run_control=True)
    (series, one), (same_series, other) = (
        first.controller.object,
        working_copy(first, run_control=True).controller.object,
    )
    assert series.data_source.df is same_series.data_source.df is table
    assert one.forecasts["p_mw"] is other.forecasts["p_mw"] is not own.forecasts["p_mw"]
    assert one.recent is not other.recent
