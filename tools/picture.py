"""Write docs/report.png, the README's picture: the top of a real report. Needs Chromium on the PATH."""

import sys
import tempfile
from pathlib import Path

import epiplan

ROOT = Path(__file__).parents[1]

if __name__ == "__main__":
    sys.path.append(str(ROOT / "tests"))
    from browser import chromium, visit

    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        report = epiplan.plan("germany").save(folder)
        page = visit(browser, report.as_uri(), {"width": 1100, "height": 1500})
        chart = page.locator(".js-plotly-plot:has(.scatterlayer path)").nth(1).bounding_box()
        top = {"x": 0, "y": 0, "width": 1100, "height": chart["y"] + chart["height"] + 10}
        page.screenshot(path=ROOT / "docs/report.png", clip=top)
