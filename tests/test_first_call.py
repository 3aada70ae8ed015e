"""Before the kernels are compiled, they run as plain Python, and give the same answers."""

import copy
import json
import math
import os
import pkgutil
import subprocess
import sys
from collections import Counter
from importlib import import_module

import numpy as np
import pandapower as pp
import pytest
from nets import random_net, with_fault_data
from test_golden import STUDIES, grid

import forward_pp as fp
from forward_pp.command.compile import use_every_kernel
from forward_pp.runtime import compiled, threads
from forward_pp.runtime.compiled import Kernel, rehearsal
from forward_pp.runtime.interpreted import Unfinished, arrays_in, interpret

CALLS_COMPARED = 4  # of each kernel, in each study


def with_a_generator(net):
    pp.create_gen(net, 4, 0.3, 1.0, min_q_mvar=-0.1, max_q_mvar=0.1)
    net.load["const_z_p_percent"] = 30.0
    return net


TRIED = {
    **{name: lambda name=name: STUDIES[name](grid()) for name in STUDIES if name != "runopp"},
    "rehearsed": use_every_kernel,
    "fault_levels": lambda: fp.reconfigure(with_fault_data(random_net(1)), fault_levels=True),
    "generator": lambda: fp.reconfigure(with_a_generator(random_net(2, solar=True))),
}


@pytest.fixture(scope="module")
def signatures():
    with rehearsal() as found:
        use_every_kernel()
    return found


def assert_same(found, expected, name):
    for field in found.dtype.names or ():
        assert_same(found[field], expected[field], f"{name}.{field}")
    if not found.dtype.names:
        np.testing.assert_allclose(found * 1.0, expected * 1.0, 1e-9, 1e-12, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("study", TRIED)
def test_each_call_does_the_same_compiled_or_not(study, signatures, monkeypatch):
    calls = Counter()

    def both(kernel, *arguments):
        calls[kernel] += 1
        if calls[kernel] > CALLS_COMPARED:
            return kernel.compiled(*arguments)
        types = tuple(map(compiled.numba.typeof, arguments))
        assert (kernel, types) in signatures, "`forward-pp compile` would miss this"
        callbacks = [one.callback for one in arguments if hasattr(one, "callback")]
        twins = copy.deepcopy(arguments, {id(one): one for one in callbacks})
        expected = kernel.compiled(*arguments)
        assert interpret(kernel.function, twins, math.inf) == expected
        for pair in zip(arrays_in(twins), arrays_in(arguments), strict=True):
            assert_same(*pair, kernel.__name__)
        return expected

    monkeypatch.setattr(Kernel, "__call__", both)
    monkeypatch.setattr(threads, "cores", lambda: 1)
    TRIED[study]()
    assert calls


def test_the_compile_command_knows_every_kernel(signatures):
    modules = pkgutil.walk_packages(fp.__path__, "forward_pp.")
    members = [one for module in modules for one in vars(import_module(module.name)).values()]
    assert {one for one in members if isinstance(one, Kernel)} == dict(signatures).keys()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 7])
def test_a_seed_gives_the_same_answer_and_numpys_generator_is_left_alone(seed):
    def answer():
        result = fp.reconfigure(fp.cases.ieee33(), seed=seed)
        stages = result.stages.drop(columns="seconds")
        return result.operations.to_json(), stages.to_json(), result.loss_bound_mw

    before = np.random.get_state()
    with rehearsal():
        interpreted = answer()
    assert interpreted == answer()
    np.testing.assert_equal(np.random.get_state(), before)


def draw_roots(numbers, random):
    for position in range(len(numbers)):
        numbers[position] = random.random() + math.sqrt(numbers[position])


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled.numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(Kernel, "seconds_left", 60.0)


@pytest.mark.usefixtures("new_process")
def test_what_python_cannot_finish_starts_again_compiled():
    kernel, draws = Kernel(draw_roots), np.random.default_rng(0).random(2)
    kernel(numbers := np.array([4.0, 9.0]), np.random.default_rng(0))
    assert numbers.tolist() == [*(draws + np.array([2, 3]))] and not kernel.compiled.signatures
    kernel(numbers := np.array([4.0, -1.0]), np.random.default_rng(0))
    np.testing.assert_array_equal(numbers, [draws[0] + 2, np.nan])
    assert kernel.compiled.signatures and Kernel.seconds_left == 0
    with pytest.raises(Unfinished):
        interpret(draw_roots, (numbers, np.random.default_rng(0)), deadline=0.0)


def command(cache, *arguments):
    return subprocess.run(
        [sys.executable, "-m", "forward_pp.cli", *arguments],
        env=os.environ | {"NUMBA_CACHE_DIR": str(cache)},
        capture_output=True,
        text=True,
        check=True,
    )


@pytest.mark.slow
def test_the_first_run_compiles_nothing_and_the_command_compiles_everything(tmp_path, signatures):
    first = command(tmp_path, "reconfigure", "ieee33", "--json")
    assert "forward-pp compile" in first.stderr and "compiling" not in first.stderr
    command(tmp_path, "compile")
    files = sorted(tmp_path.rglob("*.nbc"))
    assert len([file for file in files if "auxiliary" not in file.name]) == len(signatures)
    later = command(tmp_path, "reconfigure", "ieee33", "--json")
    assert "compil" not in later.stderr and sorted(tmp_path.rglob("*.nbc")) == files
    assert json.loads(later.stdout) == json.loads(first.stdout)
