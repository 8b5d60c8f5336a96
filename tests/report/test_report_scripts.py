"""Site names in scripts that the plots' font cannot set."""

import base64
import re
from xml.etree import ElementTree

import matplotlib
import pytest

from tfp_salmonid import Study
from tfp_salmonid.report import plots


def words(svg: bytes) -> str:
    return "".join(ElementTree.fromstring(svg).itertext())


@pytest.mark.parametrize(
    ("name", "suffixes"),
    [(name, ["png", "svg"]) for name in ("千歳川", "长江", "남대천", "แม่น้ำปิง", "نهر العاصي", "נחל דן", "<b>गंगा")]
    + [(name, ["png"]) for name in ("Trebuščica", "Волга", "Αώος\n2001")],
)
def test_a_name_that_the_font_cannot_set_stays_text(name, suffixes):
    with matplotlib.rc_context(plots.STYLE):
        figure, panels = plots.site_panels([name], 1, "year", "fish")
        panels[name].scatter(range(5000), range(5000))
        image = plots.as_image(figure, failed=True)
    assert list(image.files) == suffixes
    if "svg" in suffixes:
        assert name in words(image.files["svg"]) and "DIAGNOSTICS FAILED" in words(image.files["svg"])
        assert len(image.files["svg"]) < 100_000


def test_a_page_shows_the_figures_that_keep_their_text(frames, tmp_path):
    tables = {kind: frames[kind].replace({"site": {"A": "千歳川"}}) for kind in ("fish", "surveys")}
    Study({"model": "removal"}, **tables).check(tmp_path / "read.html")
    shown = re.findall(r'<img src="data:image/(.*?);base64,(.*?)"', (tmp_path / "read.html").read_text("utf-8"))
    assert {kind for kind, _ in shown} == {"svg+xml"}
    assert all("千歳川" in words(base64.b64decode(content)) for _, content in shown)
