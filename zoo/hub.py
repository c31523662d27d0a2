"""Download from the Hugging Face Hub, and turn its errors into ones that say what to do."""

import contextlib
import errno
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
from zoo.filenames import CONFIG_FILE, WEIGHTS_FILE

LOGIN = "hf auth login"
LIBRARY = "lightning-prom"

# Transfers through Xet run in Rust, and its errors carry the Hub's answer only in their text.
_XET_STATUS = re.compile(r"HTTP status (?:client|server) error \((\d{3})")


def download(repo: str, revision: str | None = None, sha256: str | None = None) -> Path:
    """The repo's packed file, checked against `sha256` or else against the repo's config."""
    check_repo_id(repo)
    with explained(f"load {repo}"):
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
    elif not mode.get("local_files_only"):
        # The Hub counts a download by the request for the config. A repo need not have one.
        with contextlib.suppress(errors.EntryNotFoundError):
            get(CONFIG_FILE)
    path = get(WEIGHTS_FILE)
    return path, sha256_of(path) == sha256


def _is_reachable(repo: str, revision: str | None, cached: bool) -> bool:
    """One request without retries. The client's own download retries for half a minute."""
    if constants.HF_HUB_OFFLINE:
        return False
    try:
        hf.get_hf_file_metadata(hf.hf_hub_url(repo, WEIGHTS_FILE, revision=revision))
    except (errors.RevisionNotFoundError, errors.EntryNotFoundError):
        raise  # the cached file was withdrawn
    except errors.HfHubHTTPError:
        if not cached:
            raise
        return False
    except (errors.HTTPError, OSError):  # no connection
        return False
    return True


@contextlib.contextmanager
def explained(action: str, secret: str | None = None) -> Iterator[None]:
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
    if status := _XET_STATUS.search(reason):
        return _by_status(int(status[1]))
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
    return _by_status(error.response.status_code)


def _by_status(status: int) -> str:
    known = {
        401: f"the Hub rejected the token. Run `{LOGIN}`, or set HF_TOKEN.",
        403: "the token has no permission to do this, or the account has reached a limit.",
        429: "the Hub's rate limit is reached. Wait a few minutes and try again.",
    }
    return known.get(status, f"the Hub answered {status}." + " Try again later." * (status >= 500))
