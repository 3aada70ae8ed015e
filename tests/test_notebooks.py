"""The notebooks run from any folder, and are saved fit to be read."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest

import forward_pp as fp

FOLDER = Path(__file__).parent.parent / "notebooks"
NAMES = [
    "1_reconfigure_a_grid",
    "2_how_forward_works",
    "3_warm_start_an_opf",
    "4_plan_a_distribution_grid",
    "5_an_unbalanced_street",
]
# No public name gives the order in which the Sampler takes its edges.
PRIVATE_IMPORTS = {
    "2_how_forward_works": """\
# These names are private. Do not rely on them in your own programs.
from forward_pp.flow.graph import read_graph
from forward_pp.flow.paper.forward import sampled_arcs
from forward_pp.flow.paper.islander import islands
"""
}


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_no_notebook_is_left_out():
    assert sorted(path.stem for path in FOLDER.glob("*.ipynb")) == NAMES


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_it_runs_in_an_empty_folder_and_draws_its_pictures(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names, drawn = {}, 0
    with plt.rc_context():
        for cell in code_cells(read(name)):  # a kernel would import and compile all anew
            exec(cell.source, names)
            for number in plt.get_fignums():
                plt.figure(number).draw_without_rendering()
                drawn += 1
            plt.close("all")
    assert drawn == pictures(read(name)) > 0
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", NAMES)
def test_it_is_saved_after_one_clean_run(name):
    notebook = read(name)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    for output in outputs(notebook):
        assert output.output_type != "error" and output.get("name") != "stderr"
        text = output.get("text") or output.data["text/plain"]
        assert not re.search(r"site-packages|\.py\b|Warning|compiling", text)


@pytest.mark.parametrize("name", NAMES)
def test_it_uses_only_public_names(name):
    source = "\n".join(cell.source for cell in code_cells(read(name)))
    allowed = PRIVATE_IMPORTS.get(name, "")
    assert allowed in source
    assert "forward_pp." not in source.replace(allowed, "", 1)
    assert set(re.findall(r"\bfp\.(\w+)", source)) <= set(fp.__all__)
    assert not re.search(r"\._[a-z]", source)
