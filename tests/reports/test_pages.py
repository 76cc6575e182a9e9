"""Whatever a user named stays text, in a table and in a plot."""

import base64
import re
import warnings
from xml.etree import ElementTree

import matplotlib
import pytest

from agents.reports.pages import Page, Section, Table, interval_plot


def test_a_text_table_keeps_names_as_they_are_and_lines_up_wide_letters():
    table = Table(["name", "n"], [["[bold]x[/] :smile:", "007"], ["治療", "1e3"], ["two\nlines", ""]])
    assert table.to_text().splitlines() == [
        "name                  n",
        "------------------  ---",
        "[bold]x[/] :smile:  007",
        "治療                1e3",
        "two lines",
    ]


def test_a_long_row_is_not_wrapped():
    assert Table(["a", "b"], [["word " * 60, "1"]]).to_text().splitlines()[2] == "word " * 60 + " 1"


def picture_of(plot, path):
    with warnings.catch_warnings(action="error"):
        Page("", [Section("", plots=[plot])]).write_html(path / "page.html")
    kind, content = re.search(r'src="data:image/(.*?);base64,(.*?)"', (path / "page.html").read_text()).groups()
    return kind, base64.b64decode(content)


def test_a_plot_takes_dollars_for_dollars_and_changes_no_setting(tmp_path):
    def plot():
        assert matplotlib.rcParams["text.parse_math"]
        return interval_plot({"$x^$": (1, 0.5, 2)}, r"$\nothing$", log=True)

    assert picture_of(plot, tmp_path)[0] == "png"


@pytest.mark.parametrize(("name", "label"), [("<治療>", "gain"), ("drug", "生存 & $x^$")])
def test_letters_that_our_font_lacks_are_left_to_the_browser(name, label, tmp_path):
    kind, content = picture_of(lambda: interval_plot({name: (1, 0, 2), "watch": (0, -1, 1)}, label), tmp_path)
    drawn = [each.text for each in ElementTree.fromstring(content) if each.text]
    assert (kind, drawn) == ("svg+xml", [text for text in (name, label) if not text.isascii()])


def test_a_label_of_an_effect_is_shown_whole():
    name = "'usual care' over 'surgery', where 'surgery' was advised"
    (label,) = interval_plot({name: (0, -1, 1)}, "gain").axes[0].get_yticklabels()
    assert label.get_text().split() == name.split()
