import re
import runpy
import shutil
import subprocess
import sys

import matplotlib.pyplot as plt
import pandas as pd
import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.slow


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [page for page in sorted(ROOT.glob("docs/**/*.md")) if blocks(page, "python")],
    ids=lambda page: page.name,
)
def test_the_docs_code_runs(page, tmp_path, monkeypatch, capsys, request):
    """Warnings are errors here too. Blocks marked `py` need a cluster, which another test provides."""
    code = "\n".join(blocks(page, "python"))
    for name in ("pdac.csv", "thyroid.csv"):
        if name in code:
            shutil.copy(request.getfixturevalue("data_dir") / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    plt.close("all")
    printed = re.sub(r" +$", "", capsys.readouterr().out, flags=re.MULTILINE)
    for shown in re.findall(r"^```\n\n```text\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE):
        assert shown in printed


def test_the_readme_shows_the_real_output(data_dir, tmp_path, monkeypatch, capsys):
    shutil.copy(data_dir / "pdac.csv", tmp_path)
    monkeypatch.chdir(tmp_path)
    exec(blocks(ROOT / "README.md", "python")[0], {})
    assert capsys.readouterr().out == blocks(ROOT / "README.md", "text")[0]


def test_the_site_builds_with_its_api_reference(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "--strict", "-f", ROOT / ".ci/mkdocs.yml", "-d", tmp_path],
        check=True,
    )
    reference = (tmp_path / "api/index.html").read_text(encoding="utf-8")
    assert all(name in reference for name in ("fit_select", "test_shared_effects", "SeparationWarning"))


def test_the_quickstart(capsys):
    runpy.run_path(ROOT / "examples/quickstart.py")
    assert capsys.readouterr().out.count("True (kkt") == 2


@pytest.mark.parametrize("file", sorted(ROOT.glob("examples/notebooks/*.ipynb")), ids=lambda file: file.name)
def test_notebooks_run_and_draw(file, monkeypatch, request):
    import nbformat
    from nbclient import NotebookClient

    if "pdac.csv" in file.read_text(encoding="utf-8"):
        monkeypatch.setenv("MTCLM_DATA_DIR", str(request.getfixturevalue("data_dir").resolve()))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = NotebookClient(nbformat.read(file, 4), timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("Warning" in output.get("text", "") for output in outputs)


def test_the_quick_study(tmp_path):
    subprocess.run(
        [sys.executable, ROOT / "examples/study/run.py", "--quick", "--out", tmp_path, "--jobs", "2"],
        check=True,
    )
    table = pd.read_csv(tmp_path / "simulations.csv")
    assert len(table) == 2 * 5 * 8 and table["converged"].all() and table["auc"].mean() > 0.8
    assert {"screening-75", "joint-75", "selection-75-correlated", "convergence"} <= {
        file.stem for file in tmp_path.glob("*.png")
    }
