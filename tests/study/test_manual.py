"""The manual's links lead somewhere, and the README lists every page."""

import re

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def prose(page):
    return re.sub(r"(?s)```.*?```", "", page.read_text())


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in [*PAGES, ROOT / "CONTRIBUTING.md"]:
        for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert broken == []


def test_the_readme_lists_every_page_and_the_source_names_no_other():
    pages = {f"docs/{page.name}" for page in PAGES[1:]}
    manual = PAGES[0].read_text().partition("## Manual")[2]
    assert {*re.findall(r"docs/[\w-]+\.md", manual)} == pages
    for file in [*ROOT.glob("locodet/**/*.py"), *ROOT.glob("pretrain/*.py")]:
        assert {*re.findall(r"docs/[\w-]+\.md", file.read_text())} <= pages, file
