import json

from markdown_it import MarkdownIt

from locodet.results import make_table

AWKWARD = ["a_b & 50%", "<script>", "a|b", "=1+1", "模型", "*x* _y_ `z` [a](b)", "a\\b $x$", "# 1."]


def rows(runs, **options):
    return json.loads(make_table(runs, "json", **options))["rows"]


def rendered(markdown):
    """The rows of all tables, and the paragraphs, as a reader would see them."""
    grid, paragraphs, previous = [], [], None
    for token in MarkdownIt("commonmark").enable("table").parse(markdown):
        assert token.type.partition("_")[0] not in ("html", "heading", "bullet", "ordered")
        if token.type == "tr_open":
            grid.append([])
        if token.type == "inline":
            assert {child.type.partition("_")[0] for child in token.children} <= {
                "text",
                "strong",
                "em",
            }
            text = "".join(child.content for child in token.children)
            (paragraphs if previous == "paragraph_open" else grid[-1]).append(text)
        previous = token.type
    return grid, paragraphs
