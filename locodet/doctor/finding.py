"""The outcome of one check."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    subject: str
    ok: bool
    detail: str

    def show(self) -> None:
        print(f"{'ok  ' if self.ok else 'FAIL'} {self.subject:<20} {self.detail}", flush=True)


def within(subject: str, what: str, error: float, limit: float) -> Finding:
    """Judge a relative difference. One that is not a number fails."""
    return Finding(subject, error <= limit, f"{what}: off by {error:.1e}, of {limit:.0e} allowed")
