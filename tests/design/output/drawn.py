"""The texts that pictures draw."""

import itertools

from matplotlib.text import Text

from torchmmx import design


def assert_report_is_legible(result, folder, monkeypatch):
    """No text of either picture is clipped or overprinted."""
    texts, draw = [], Text.draw

    def noting(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            texts.append((text.figure, text.get_text(), text.get_window_extent(renderer)))

    monkeypatch.setattr(Text, "draw", noting)
    design.report(result, folder)
    assert len({figure for figure, _, _ in texts}) == 2
    for figure, text, box in texts:
        assert all(figure.bbox.contains(*corner) for corner in box.corners()), text
    for (first, one, box), (second, other, neighbour) in itertools.combinations(texts, 2):
        assert first is not second or not box.overlaps(neighbour), (one, other)
