"""The reports of every kind of study, as a reader, a browser and pdfLaTeX see them."""

import html
import re
import shutil
import subprocess
from pathlib import PurePosixPath

import pytest
from helpers import CHECKOUT, read_rows, run_cli, write_spec

from reprolab.base.files import file_hash
from reprolab.fields.layout import Layout
from reprolab.mesh import build_mesh
from reprolab.pipeline.summary import summary
from reprolab.questions import findings_of
from reprolab.report.description import describe
from reprolab.report.display import displayed_keys, heading_of
from reprolab.report.findings import Column, Table
from reprolab.report.formats import table_files
from reprolab.report.provenance import provenance_chapter
from reprolab.study.loading import load_spec
from reprolab.study.records.record import read_record, runs_of, write_record

pytestmark = pytest.mark.xdist_group("report")

HOSTILE = r"<b>50% & $x_1^2$ \input{none} #~ [é] ε≤热"
SOLVE = {
    "geometry": {"kind": "grid", "cells": [4]},
    "inputs": {"k": 2, "K": 3},  # nothing uses K
    "problem": {"diffusivity": "k", "source": 1, "dirichlet": {"left": 300}},
    "evaluation": {"quantities": {"tip": {"kind": "point", "at": [1]}}},
}
LOAD = {"kind": "normal", "mean": 4, "std": 0.5}
ROD = SOLVE | {
    "inputs": {"k": {"kind": "uniform", "low": 1, "high": 2}, "q": LOAD},
    "problem": {"diffusivity": "k", "source": "q", "dirichlet": {"left": 0}},
    "network": {"kind": "none"},
}
STUDIES = {
    "solve": SOLVE,
    "solves": SOLVE | {"inputs": {"k": 2}, "sweep": {"inputs.k": [1, 2]}},
    "design": ROD
    | {
        "inputs": {"k": {"kind": "design", "low": 1, "high": 6}, "q": LOAD},
        "design": {"minimize": "k + mean(tip)", "subject_to": "k <= 5"},
        "propagation": {"relative_error": 0.05},
    },
    "uncertain": ROD
    | {
        "data": {"samples": 20},
        "network": {"kind": "linear", "output_rank": 1},
        "propagation": {"relative_error": 0.05, "sensitivity": 0.3, "quantiles": [0.9]},
        "inference": {
            "observations": "gauges.csv",
            "noise": 0.3,
            "effective_samples": 50,
            "chains": 4,
        },
    },
    "failing": ROD
    | {
        "problem": ROD["problem"] | {"diffusivity": "where(k > 1.1, k, -1)"},
        "solver": {"failures": 0.5},
        "data": {"samples": 20},
        "network": {"kind": "linear", "output_rank": 1},
        "sweep": {"network.seed": [0, 1]},
    },
}


def run(lab, name, *arguments):
    """Run one of `STUDIES`, and return what it printed, on one line."""
    outcome = run_cli(lab, "run", write_spec(lab / f"{name}.yaml", STUDIES[name]), *arguments)
    assert outcome.status == 0, outcome.err
    return " ".join(outcome.out.split())


def tables_of(record_file):
    return findings_of(runs_of(read_record(record_file))).tables


@pytest.fixture(scope="module")
def solve_lab(tmp_path_factory):
    lab = tmp_path_factory.mktemp("solve")
    run(lab, "solve")
    return lab


@pytest.fixture(scope="module")
def all_results(tmp_path_factory, finished_lab):
    """Return the results folder of one study of each kind."""
    lab = tmp_path_factory.mktemp("kinds")
    (lab / "gauges.csv").write_text("x,u\n0.5,1.0\n1,1.4\n")
    with pytest.MonkeyPatch.context() as patch:  # the figures take long, and are not looked at
        patch.setattr("reprolab.pipeline.report._draw_figures", lambda job, findings: [])
        for name in STUDIES:
            run(lab, name)
    return [finished_lab / "results" / "tiny", *(lab / "results" / name for name in STUDIES)]


@pytest.fixture(scope="module")
def paper_tables():
    """Return the tables of the paper's two examples, from their shipped records."""
    return {
        name: tables_of(CHECKOUT / "records" / f"{name}.json") for name in ("square", "topology")
    }


def assert_headed_in_words(tables):
    for table in tables:
        for key in displayed_keys(table):
            column = heading_of(table, key)
            assert column and "_" not in column.heading + column.group, (table.name, key)
    stems = [PurePosixPath(table.name).name for table in tables]
    assert len(set(stems)) == len(stems)  # which name the files of the floats


def test_the_papers_tables_have_headings_in_words(paper_tables):
    for tables in paper_tables.values():
        assert_headed_in_words(tables)


@pytest.mark.slow
def test_every_column_of_every_kind_of_study_has_a_heading_in_words(all_results):
    for root in all_results:
        assert_headed_in_words(tables_of(root / "record.json"))
        assert not re.search(r"<th [^>]*>[^<]*_", (root / "report.html").read_text())


@pytest.mark.slow
def test_every_kind_of_study_gives_its_question_answer_and_trust_in_that_order(all_results):
    order = "(Warning: .*\n)*(\\w.*\n  Question:\n{0}  Answer:\n{0}  How far to trust it:\n{0})+\n"
    for root in all_results:
        verdict = (root / "tables" / "verdict.txt").read_text()
        assert re.match(order.format("(  - .*\n)+"), verdict), verdict
        opening = html.unescape((root / "report.html").read_text().partition('id="problem"')[0])
        assert all(sentence in opening for sentence in re.findall("  - (.*)", verdict))


@pytest.mark.slow
def test_each_number_and_caption_says_what_it_applies_to(all_results):
    roots = {root.name: root for root in all_results}
    design, linear = (
        html.unescape((roots[name] / "report.html").read_text()) for name in ("design", "uncertain")
    )
    assert "Mean of 4 samples at the initial design" in design
    assert "The PDE is linear" in linear and "slope of 2" not in linear
    assert "noise whose standard deviation is 0.3." in linear
    assert "A plain prediction is" not in linear  # the summary has defined it
    assert "A plain prediction is" in (roots["uncertain"] / "accuracy.md").read_text()


@pytest.mark.slow
def test_a_terminal_abridges_the_accuracy_only_beside_another_question(all_results):
    roots = {root.name: root for root in all_results}
    brief, detailed = (summary([roots["uncertain"]], flag) for flag in (False, True))
    assert "Accuracy of the network, in brief" in brief and "in brief" not in detailed
    assert "plain prediction's error is" in brief and "discretization error of the sol" in brief
    assert "in brief" not in summary([roots["failing"]])


@pytest.mark.parametrize(("flux", "remains"), [({}, True), ({"right": 1}, False)])
def test_the_natural_condition_is_stated_only_if_a_boundary_has_it(tmp_path, flux, remains):
    spec = SOLVE | {"inputs": {"k": 2}, "problem": SOLVE["problem"] | {"flux": flux}}
    (case,) = load_spec(write_spec(tmp_path / "rod.yaml", spec)).cases
    topics = describe(case.spec, Layout(case.spec, build_mesh(case.spec.geometry)), [])
    assert ("no flux on any other boundary" in topics["Boundary conditions"]) == remains


def test_the_terms_of_the_loss_are_stated_with_the_defaults_that_they_use(tmp_path, solve_lab):
    spec = ROD | {"network": {"kind": "mlp"}, "optimizer": {"residual_weight": 2}}
    (case,) = load_spec(write_spec(tmp_path / "rod.yaml", spec)).cases
    topics = describe(case.spec, Layout(case.spec, build_mesh(case.spec.geometry)), [])
    assert "weight 2 for the PDE's residual, also at 32 unsolved" in topics["Network"][-1]

    record = read_record(solve_lab / "results/solve/record.json")
    record["runs"][0]["spec"] = case.spec.portable()
    (settings,) = provenance_chapter(record).blocks[0].blocks
    assert {row["name"]: str(row["value"]) for row in settings.rows}[
        "optimizer.unsolved_samples"
    ] == "32"


def test_the_papers_report_says_how_far_our_errors_are_from_the_published_ones():
    findings = findings_of(runs_of(read_record(CHECKOUT / "records" / "topology.json")))
    assert "corrected errors are far below the paper's" in " ".join(findings.summaries[-1].brief)
    assert findings.chapters[0].title.endswith("tables 2 and 3?")


def test_an_unused_constant_is_the_first_thing_in_the_verdict_and_the_report(solve_lab):
    root, warning = solve_lab / "results" / "solve", "Warning: inputs.K: nothing uses this constant"
    assert warning in run(solve_lab, "solve")
    assert warning in run_cli(solve_lab, "tables").out
    assert (root / "tables" / "verdict.txt").read_text().startswith(warning)
    page = (root / "report.html").read_text()
    assert page.index(warning) < page.index("Question")


def test_a_single_solve_defines_its_quantity_and_lists_no_setting_of_a_network(solve_lab):
    problem = (solve_lab / "results/solve/report.html").read_text().partition('id="problem"')[2]
    assert (
        '"tip" is the value of u at ' in html.unescape(problem) and "problem.diffusivity" in problem
    )
    assert not re.search(r">(optimizer\.|data\.|evaluation\.norm)", problem)


def test_details_are_offered_only_if_there_are_any(solve_lab, finished_lab):
    assert "prints more" not in run(solve_lab, "solve")
    assert "no further details" in run(solve_lab, "solve", "--details")
    brief, detailed = (summary([finished_lab / "results/tiny"], flag) for flag in (False, True))
    assert "prints more" in brief and "headline.csv" not in brief
    assert "headline.csv" in detailed and "nn_mean" not in detailed


def test_each_figure_of_the_page_is_also_a_recorded_pdf(finished_lab):
    root = finished_lab / "results" / "tiny"
    outputs = read_record(root / "record.json")["outputs"]
    pdf_files = [png.with_suffix(".pdf") for png in root.glob("figures/*.png")]
    assert len(pdf_files) == (root / "report.html").read_text().count("<img") > 10
    assert all(outputs[f"figures/{pdf.name}"] == file_hash(pdf) for pdf in pdf_files)


def test_tables_rewrites_an_older_report_and_keeps_the_record_true(lab):
    root = lab / "results" / "tiny"
    page = (root / "report.html").read_text()
    record = read_record(root / "record.json")
    for name in ("report.html", "tables/abandoned.csv"):
        (root / name).write_text("of an older release")
        record["outputs"][name] = file_hash(root / name)
    write_record(root / "record.json", record)

    assert run_cli(lab, "tables").status == 0
    assert (root / "report.html").read_text() == page
    outputs = read_record(root / "record.json")["outputs"]
    assert all(file_hash(root / name) == recorded for name, recorded in outputs.items())

    (root / "figures" / "losses.png").unlink()  # as if that release had not drawn it
    assert run_cli(lab, "tables").status == 0
    assert (root / "report.html").read_text().count("<img") == page.count("<img") - 1


@pytest.mark.slow
def test_a_browser_shows_the_question_and_the_errors_at_any_width(finished_lab, browser_page):
    root = finished_lab / "results" / "tiny"
    browser_page.goto((root / "report.html").as_uri())
    question = browser_page.get_by_text("Question", exact=True).first.bounding_box()
    assert question["y"] < browser_page.viewport_size["height"]  # without scrolling

    visible_text = browser_page.inner_text("body")  # which leaves out what is folded
    shown = [float(number) for number in re.findall(r"\d+\.\d+(?:e-\d+)?", visible_text)]
    for row in read_rows(root / "accuracy.csv"):
        for column in ("nn_mean", "corrected_mean"):
            assert pytest.approx(float(row[column]), rel=5e-3) in shown

    browser_page.set_viewport_size({"width": 360, "height": 700})
    browser_page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    assert browser_page.evaluate("document.documentElement.scrollWidth") <= 360


def awkward_tables():
    """Return tables that are very wide, very long, and full of text that is special to LaTeX."""
    wide = [{"number": row} | {f"c{i}": -1.234e-5 * row for i in range(30)} for row in range(1, 4)]
    long = [{"number": row, "value": 1 / row} for row in range(1, 1800)]
    texts = [HOSTILE, "W" * 60, "热" * 30, "a long sentence " * 12, "*", "[1]", "a\n\nb\x00"]
    hostile = [{"name": text, "note": text, "value": float("-inf")} for text in texts]
    headings = {"name": HOSTILE, "value": Column("M" * 40, HOSTILE, published=True)}
    return [
        Table("wide", "Wide", "", wide),
        Table("long", "Long", "A caption. " * 60, long),
        Table("hostile", HOSTILE, f"{HOSTILE}\n\n{HOSTILE}", hostile, headings=headings),
    ]


def latex_problems(folder, options, body):
    """Compile a document with no package but those in `options`, and return the complaints."""
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not on the PATH")
    document = f"\\documentclass{options}\n\\begin{{document}}\n{body}\n\\end{{document}}\n"
    (folder / "paper.tex").write_text(document)
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, check=False)
    log = (folder / "paper.log").read_text(errors="replace")
    problems = re.findall(r"^(?:!|Overfull|Missing character).*|Float too large.*", log, re.M)
    return problems or ([log[-500:]] if done.returncode else [])


@pytest.mark.slow
@pytest.mark.parametrize("points", [10, 11, 12])
def test_every_latex_table_compiles_and_fits_the_page(all_results, paper_tables, tmp_path, points):
    texts = {path: path.read_text() for root in all_results for path in root.rglob("*.tex")}
    for study, tables in (paper_tables | {HOSTILE: awkward_tables()}).items():
        for table in tables:
            files = table_files(table, study).items()
            texts |= {f"{study}/{name}": text for name, text in files if name.endswith(".tex")}
    inputs = []
    for index, (name, text) in enumerate(texts.items()):
        (tmp_path / f"t{index}.tex").write_text(text, encoding="ascii")
        line = rf"\input{{t{index}}}"
        is_float = str(name).endswith("-float.tex")
        # One box cannot span pages, as floats can. So only its width is checked.
        inputs.append(line if is_float else rf"\sbox0{{\hbox to\linewidth{{{line}\hfil}}}}")
    body = "\n\\clearpage\n".join(inputs)
    assert latex_problems(tmp_path, f"[{points}pt]{{article}}", body) == []


@pytest.mark.slow
def test_a_table_works_in_a_papers_own_float_and_shrinks_in_two_columns(finished_lab, tmp_path):
    root = finished_lab / "results" / "tiny"
    shutil.copy(root / "accuracy.tex", tmp_path)
    shutil.copy(root / "tables" / "accuracy-float.tex", tmp_path)
    body = r"""
        \begin{table*}\centering\input{accuracy}\caption{Mine.}\end{table*}
        \begin{table}\resizebox{\linewidth}{!}{\input{accuracy}}\caption{Mine.}\end{table}
        \input{accuracy-float}"""
    assert latex_problems(tmp_path, r"[twocolumn]{article}\usepackage{graphicx}", body) == []
    assert "tab:tiny-accuracy" in (tmp_path / "paper.aux").read_text()
