"""``hf://OWNER/NAME[@REVISION]``: a Hugging Face repository's files, all from one commit.

Only JSON files and weights are fetched, so no code of the repository ever reaches the disk.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from locodet.common.backbone_request import HUB
from locodet.common.errors import UserError

CONFIG = "config.json"

_CACHE_ONLY = ContextVar("cache_only", default=False)


class NotFetchedError(UserError):
    """A file is not in the cache, and the hub was not reached or not asked."""


def parse(source: str) -> tuple[str, str | None]:
    """The repository and the revision."""
    match = re.fullmatch(r"([\w.-]+/[\w.-]+)/?(?:@(\S+))?", source.removeprefix(HUB))
    if not match:
        raise UserError(f"{source} is not of the form {HUB}OWNER/NAME or {HUB}OWNER/NAME@REVISION.")
    return match[1], match[2]


@contextmanager
def cache_only(on: bool = True) -> Iterator[None]:
    """Inside this block, repositories are read from the cache, and no server is asked."""
    token = _CACHE_ONLY.set(on)
    try:
        yield
    finally:
        _CACHE_ONLY.reset(token)


class Repository:
    def __init__(self, source: str) -> None:
        self.source = source
        self.name, self._revision = parse(source)
        config = self.file(CONFIG)
        if config is None:
            raise UserError(
                f"{source} has no {CONFIG}, so it is in neither timm's nor transformers' format."
            )
        self.commit = self._revision = config.parent.name  # as the cache names its folders

    def file(self, name: str) -> Path | None:
        """The file in the cache, or None if the repository is known to have none of that name."""
        from huggingface_hub import errors, hf_hub_download, try_to_load_from_cache

        try:
            return Path(
                hf_hub_download(
                    self.name, name, revision=self._revision, local_files_only=_CACHE_ONLY.get()
                )
            )
        except errors.GatedRepoError as error:
            raise UserError(
                f"{self.source} is gated. Accept its terms on its page, and log in with "
                "`hf auth login` or HF_TOKEN."
            ) from error
        except errors.RepositoryNotFoundError as error:
            raise UserError(
                f"There is no repository {self.name}, or it is private. Check the name, or log in "
                "with `hf auth login` or HF_TOKEN."
            ) from error
        except errors.RevisionNotFoundError as error:
            raise UserError(f"{self.name} has no revision {self._revision!r}.") from error
        except errors.LocalEntryNotFoundError as error:
            if try_to_load_from_cache(self.name, name, revision=self._revision) is not None:
                return None  # the cache remembers that there is no such file
            raise self._not_fetched(name, error.__cause__ or error) from error
        except errors.EntryNotFoundError:
            return None
        except errors.HFValidationError as error:
            raise UserError(f"{self.source} is not a repository's name: {error}") from error
        except PermissionError:  # of the cache's folder
            raise
        except Exception as error:  # the HTTP client has error types of its own
            raise self._not_fetched(name, error) from error

    def _not_fetched(self, name: str, cause: BaseException) -> NotFetchedError:
        reason = str(cause).strip().partition("\n")[0]
        return NotFetchedError(
            f"Cannot fetch {name} of {self.source} ({reason}). Without a network, run "
            "`loco convert` on another machine, and copy the backbone file here."
        )
