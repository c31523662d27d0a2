"""Write to a Hub repo without exposing or replacing anything unasked."""

import hashlib
import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import huggingface_hub as hf

from lightning_prom.errors import PROMError, listing
from zoo import hub
from zoo.filenames import CARD_FILE, CONFIG_FILE, LICENSE_FILE

_TEXTS = (CARD_FILE, LICENSE_FILE)  # what people edit on the Hub
_HASHES = "texts_sha256"
_FORCE = "Choose another repo, or add --force (force=True) to publish there all the same."


class Upload(NamedTuple):
    url: str
    revision: str | None
    is_new: bool  # False if the repo held all of it already


def signature(files: dict[str, bytes]) -> dict[str, Any]:
    """The part of the config by which a later upload knows the texts that it may replace."""
    return {_HASHES: {n: hashlib.sha256(files[n]).hexdigest() for n in _TEXTS if n in files}}


def upload(
    repo: str, files: dict[str, bytes], token: str | None, private: bool | None, force: bool
) -> Upload:
    """One commit, so that an interruption leaves the repo as it was."""
    api = hf.HfApi(token=token, library_name=hub.LIBRARY)
    with hub.explained(f"publish to {repo}", secret=token or hf.get_token()):
        url = str(api.create_repo(repo, private=private is not False, exist_ok=True))
        info = api.model_info(repo)
        _check_visibility(info, private, url)
        names = {file.rfilename for file in info.siblings or ()} - {".gitattributes"}
        there = _read(api, info, names & {CONFIG_FILE, *_TEXTS})
        if not force:
            if there.get(CONFIG_FILE) == files[CONFIG_FILE]:
                return Upload(url, info.sha, is_new=False)
            if not names and not info.private and private is None:
                raise PROMError(f"{repo} exists and is public. Add --public (private=False).")
            _check_is_ours(repo, names, there)
        # With other weights, a licence file that we wrote earlier no longer holds.
        outdated = _unedited(there) - files.keys()
        changes: list[hf.CommitOperation] = [
            *(hf.CommitOperationAdd(name, content) for name, content in files.items()),
            *(hf.CommitOperationDelete(name) for name in outdated),
        ]
        message = "Publish the packed model"
        commit = api.create_commit(repo, changes, commit_message=message, parent_commit=info.sha)
    return Upload(url, commit.oid, is_new=True)


def _check_visibility(info: hf.ModelInfo, private: bool | None, url: str) -> None:
    """Changing it would also show or hide every earlier commit, so that is left to the owner."""
    if private is not None and private != info.private:
        now, asked = ("public", "private") if private else ("private", "public")
        raise PROMError(
            f"{info.id} exists and is {now}, but you asked for a {asked} repo. "
            f"Make it {asked} at {url}/settings, or choose another repo."
        )


def _check_is_ours(repo: str, names: set[str], there: dict[str, bytes]) -> None:
    if names and not {"sha256", "energy_uj_7nm"} <= _config(there).keys():
        raise PROMError(
            f"{repo} holds {listing(sorted(names))}, which lightning-prom did not write. {_FORCE}"
        )
    if edited := sorted(names.intersection(_TEXTS) - _unedited(there)):
        raise PROMError(
            f"The {' and '.join(edited)} of {repo} may have been edited by hand, and would be "
            f"replaced. {_FORCE}"
        )


def _unedited(there: dict[str, bytes]) -> set[str]:
    written = _config(there).get(_HASHES, {})
    return {name for name, sha in signature(there)[_HASHES].items() if written.get(name) == sha}


def _config(there: dict[str, bytes]) -> dict[str, Any]:
    try:
        return dict(json.loads(there[CONFIG_FILE]))
    except (KeyError, TypeError, ValueError):
        return {}


def _read(api: hf.HfApi, info: hf.ModelInfo, names: set[str]) -> dict[str, bytes]:
    """Past the cache, where a config without its weights would pass for a damaged model."""
    with tempfile.TemporaryDirectory() as cache:
        paths = {
            n: api.hf_hub_download(info.id, n, revision=info.sha, cache_dir=cache) for n in names
        }
        return {name: Path(path).read_bytes() for name, path in paths.items()}
