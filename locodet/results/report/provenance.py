"""Where a run's figures came from, for the report."""

from typing import Any

from locodet.results.records.runs import Run

_PARTS = (
    *("backbone", "annotations", "training", "versions", "hardware", "fingerprint"),
    *("parameters", "multiply_adds"),
    *("checkpoint_sha256", "recipe", "pretraining_data", "data"),  # of a probe
)


def provenance(run: Run) -> list[tuple[str, str]]:
    lines = [
        ("record", str(run.path)),
        ("protocol", run.condition.protocol),
        ("departures", "; ".join(run.condition.departures) or "none"),
        ("metrics", _text(run.record["metrics"])),
    ]
    return lines + [(key, _text(run.record[key])) for key in _PARTS if key in run.record]


def _text(value: Any, nested: bool = False) -> str:
    if isinstance(value, dict):
        text = ", ".join(f"{key}: {_text(item, nested=True)}" for key, item in value.items())
        return f"({text})" if nested else text
    return f"{value:.6g}" if isinstance(value, float) else "none" if value is None else str(value)
