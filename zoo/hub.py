"""Download from the Hugging Face Hub and upload to it, with errors that say what to do."""

import contextlib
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

WEIGHTS_FILE, CONFIG_FILE = "model.safetensors", "config.json"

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


def upload(repo: str, files: dict[str, bytes], token: str | None, private: bool) -> hf.CommitInfo:
    """One commit, so that an interruption leaves the repo as it was."""
    api = hf.HfApi(token=token, library_name=_LIBRARY)
    with _explained(f"publish to {repo}", secret=token or hf.get_token()):
        api.create_repo(repo, private=private, exist_ok=True)
        additions = [hf.CommitOperationAdd(name, content) for name, content in files.items()]
        return api.create_commit(repo, additions, commit_message="Publish the packed model")


def check_repo_id(repo: str) -> None:
    try:
        validate_repo_id(repo)
        valid = repo.count("/") == 1
    except errors.HFValidationError:
        valid = False
    if not valid:
        raise PROMError(
            f"'{repo}' is not a repo id. Write owner/name, in letters, digits, - . and _."
        )


def check_token(token: str | None) -> None:
    if not (token or hf.get_token()):
        raise PROMError(
            "Publishing needs a Hugging Face token with write access. Run `hf auth login` or set "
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
    if constants.is_offline_mode():
        return False
    try:
        hf.get_hf_file_metadata(hf.hf_hub_url(repo, WEIGHTS_FILE, revision=revision))
    except errors.HfHubHTTPError as error:
        if not cached or error.response.status_code < 429:
            raise
        return False
    except errors.HTTPError:  # no connection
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
    if isinstance(error, errors.LocalEntryNotFoundError):
        return "it is not in the cache and the Hub is out of reach. Load it once while online."
    if isinstance(error, errors.RevisionNotFoundError):
        return "the repo has no such revision. Check what follows the @."
    if isinstance(error, errors.EntryNotFoundError):
        return f"the repo lacks {WEIGHTS_FILE} or {CONFIG_FILE}. Publish it with prom publish."
    if isinstance(error, errors.RepositoryNotFoundError):
        return (
            "there is no such repo or local path, or your token gives no access to it. "
            "Check the name, and run `hf auth login` for a private repo."
        )
    if isinstance(error, errors.HfHubHTTPError):
        known = {
            401: "the Hub rejected the token. Run `hf auth login`, or set HF_TOKEN.",
            403: "the token has no permission. Use a write token of the repo's owner.",
            429: "the Hub's rate limit is reached. Wait a few minutes and try again.",
        }
        status = error.response.status_code
        return known.get(status, f"the Hub answered {status}. Try again later.")
    if isinstance(error.__cause__, errors.HTTPError):  # large uploads wrap their errors
        return _cause(error.__cause__)
    return f"{str(error).rstrip('.')}. Check the connection and try again."
