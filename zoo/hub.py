"""Download from the Hugging Face Hub and upload to it, with errors that say what to do."""

import contextlib
import errno
import importlib.util
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import huggingface_hub as hf
from huggingface_hub import constants, errors
from huggingface_hub.utils import validate_repo_id

from lightning_prom.errors import PROMError
from lightning_prom.files import sha256_of
from zoo.folders import WEIGHTS_FILE

CONFIG_FILE = "config.json"
# Older releases of huggingface_hub have no `hf` command.
LOGIN = (
    "hf auth login" if importlib.util.find_spec("huggingface_hub.cli") else "huggingface-cli login"
)

_LIBRARY = "lightning-prom"


def download(repo: str, revision: str | None = None, sha256: str | None = None) -> Path:
    """The repo's packed file, checked against `sha256` or else against the repo's config."""
    check_repo_id(repo)
    with _explained(f"load {repo}"):
        pinned = bool(revision and re.fullmatch("[0-9a-f]{40}", revision))
        cached = isinstance(hf.try_to_load_from_cache(repo, WEIGHTS_FILE, revision=revision), str)
        online = not (pinned and cached) and _is_reachable(repo, revision, cached)
        path, intact = _fetch(repo, revision, sha256, local_files_only=not online)
        if not intact and (online or _is_reachable(repo, revision, cached=True)):
            path, intact = _fetch(repo, revision, sha256, force_download=True)
    if not intact:
        raise PROMError(
            f"{path} does not match the SHA-256 recorded for {repo}. Load it again while online; "
            "if that does not help, the repo's owner must publish it again."
        )
    return path


def upload(
    repo: str, files: dict[str, bytes], token: str | None, private: bool | None
) -> hf.CommitInfo:
    """One commit, so that an interruption leaves the repo as it was."""
    api = hf.HfApi(token=token, library_name=_LIBRARY)
    with _explained(f"publish to {repo}", secret=token or hf.get_token()):
        api.create_repo(repo, private=private, exist_ok=True)
        additions = [hf.CommitOperationAdd(name, content) for name, content in files.items()]
        return api.create_commit(repo, additions, commit_message="Publish the packed model")


def commit_holding(repo: str, sha256: str, token: str | None) -> str | None:
    """The repo's newest commit, if its packed file has this SHA-256."""
    with _explained(f"look at {repo}", secret=token or hf.get_token()):
        try:
            found = hf.get_hf_file_metadata(hf.hf_hub_url(repo, WEIGHTS_FILE), token=token)
        except (errors.RepositoryNotFoundError, errors.EntryNotFoundError):
            return None
    return found.commit_hash if found.etag == sha256 else None  # a large file's ETag is its hash


def is_repo_id(repo: str) -> bool:
    try:
        validate_repo_id(repo)
    except errors.HFValidationError:
        return False
    return repo.count("/") == 1


def check_repo_id(repo: str) -> None:
    if not is_repo_id(repo):
        raise PROMError(
            f"'{repo}' is not a repo id. Write owner/name, in letters, digits, - . and _."
        )


def check_token(token: str | None) -> None:
    if not (token or hf.get_token()):
        raise PROMError(
            f"Publishing needs a Hugging Face token with write access. Run `{LOGIN}` or set "
            "HF_TOKEN; a dry run needs none."
        )


def _fetch(repo: str, revision: str | None, sha256: str | None, **mode: Any) -> tuple[Path, bool]:
    def get(name: str) -> Path:
        return Path(hf.hf_hub_download(repo, name, revision=revision, **mode))

    if sha256 is None:
        config = get(CONFIG_FILE)
        revision = config.parent.name  # the commit, so that both files come from the same one
        try:
            sha256 = json.loads(config.read_bytes())["sha256"]
        except (KeyError, TypeError) as error:
            raise PROMError(
                f"{repo} was not published with lightning-prom. Check its name."
            ) from error
        except ValueError:
            return config, False
    path = get(WEIGHTS_FILE)
    return path, sha256_of(path) == sha256


def _is_reachable(repo: str, revision: str | None, cached: bool) -> bool:
    """One request without retries. The client's own download retries for half a minute."""
    if constants.HF_HUB_OFFLINE:
        return False
    try:
        hf.get_hf_file_metadata(hf.hf_hub_url(repo, WEIGHTS_FILE, revision=revision))
    except errors.HfHubHTTPError as error:
        if not cached or error.response.status_code < 429:
            raise
        return False
    except (errors.HTTPError, OSError):  # no connection
        return False
    return True


@contextlib.contextmanager
def _explained(action: str, secret: str | None = None) -> Iterator[None]:
    try:
        yield
    except PROMError:
        raise
    except (errors.HTTPError, OSError, RuntimeError, ValueError) as error:
        message = f"Cannot {action}: {_cause(error)}"
        # Without the chain, since a server's answer or a malformed header may quote the token.
        raise PROMError(message.replace(secret, "…") if secret else message) from None


def _cause(error: BaseException) -> str:
    was_refused = isinstance(error.__cause__, errors.HfHubHTTPError)
    # In older clients, this is a kind of HfHubHTTPError.
    if isinstance(error, errors.LocalEntryNotFoundError) and not was_refused:
        return "it is not in the cache and the Hub is out of reach. Load it once while online."
    if isinstance(error, errors.HfHubHTTPError):
        reason = " ".join((error.server_message or "").split())
        return _refusal(error) + f' The Hub says: "{reason}"' * bool(reason)
    if isinstance(error.__cause__, errors.HfHubHTTPError):  # transfers wrap their errors
        return _cause(error.__cause__)
    reason = str(error.__cause__ or error).rstrip(".")
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EACCES):
        return f"{reason}. Make room in {constants.HF_HUB_CACHE}, or set HF_HOME to another place."
    if isinstance(error, ValueError):  # the client's report of a card or a file that was refused
        return str(error)
    return f"{reason}. Check the connection and try again."


def _refusal(error: errors.HfHubHTTPError) -> str:
    if isinstance(error, errors.GatedRepoError):
        return f"the repo is gated. Ask for access on its page, then run `{LOGIN}`."
    if isinstance(error, errors.RevisionNotFoundError):
        return "the repo has no such revision. Check what follows the @."
    if isinstance(error, errors.EntryNotFoundError):
        return f"the repo lacks {WEIGHTS_FILE} or {CONFIG_FILE}. Publish it with prom publish."
    if isinstance(error, errors.RepositoryNotFoundError):
        return (
            "there is no such repo or local path, or your token gives no access to it. "
            f"Check the name, and run `{LOGIN}` for a private repo."
        )
    known = {
        401: f"the Hub rejected the token. Run `{LOGIN}`, or set HF_TOKEN.",
        403: "the token has no permission to do this, or the account has reached a limit.",
        429: "the Hub's rate limit is reached. Wait a few minutes and try again.",
    }
    status = error.response.status_code
    return known.get(status, f"the Hub answered {status}." + " Try again later." * (status >= 500))
