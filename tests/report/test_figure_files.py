"""A figure's PDF is fit for a paper, and has the same bytes whenever it is drawn."""

from functools import partial

import numpy as np

from reprolab.drawing import style


def draw_mesh(edge_count):
    figure, axes = style.row_of_axes(1)
    starts = np.random.default_rng(0).random((edge_count, 1, 2))
    style.draw_segments(axes, starts + np.array([[0, 0], [0.01, 0]]), linewidth=0.1)
    axes.set_xlabel("Wärme")
    return figure


def pdf_of(edge_count, path):
    style.save(partial(draw_mesh, edge_count), path)
    return path.read_bytes()


def test_a_pdf_has_vectors_and_truetype_fonts_and_no_date(tmp_path):
    pdf = pdf_of(100, tmp_path / "a.pdf")
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf and b"/Subtype /Image" not in pdf
    assert b"Date" not in pdf and b"Matplotlib" not in pdf
    assert pdf_of(100, tmp_path / "b.pdf") == pdf


def test_a_large_mesh_is_drawn_as_pixels_and_its_labels_as_text(tmp_path):
    pdf = pdf_of(7000, tmp_path / "a.pdf")
    assert b"/Subtype /Image" in pdf and b"/FontFile2" in pdf
