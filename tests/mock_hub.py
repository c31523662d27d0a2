"""A Hugging Face Hub on loopback, with the endpoints that huggingface_hub's source calls."""

import base64
import hashlib
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import yaml

TOKEN = "hf_mockWriteToken"
OWNER = "someone"
LICENSES = {"apache-2.0", "mit", "cc-by-nc-4.0", "unknown", "other"}  # some of the Hub's list


class MockHub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.reset()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def reset(self):
        self.repos = {}  # id -> {commit hash -> {path -> content}}, the oldest first
        self.large_files = {}
        self.requests = []
        self.private_by_default = False
        self.private = {}  # id -> bool
        self.refusals = {}  # part of a path -> (status, reason, error code)
        self.failures = {}  # part of a path -> a status, or None to drop the connection

    def downloads(self, repo):
        """The Hub counts each GET or HEAD of a config file, for a library that it does not know."""
        return sum(
            path.startswith(f"/{repo}/") and path.endswith("/config.json")
            for _, path in self.requests
        )

    def put(self, repo, files, private=True):
        """A commit from elsewhere, such as the Hub's web page."""
        self.private.setdefault(repo, private)
        commits = self.repos.setdefault(repo, {"0" * 40: {".gitattributes": b""}})
        commits[f"{len(commits):040}"] = self.files(repo)[1] | files

    def files(self, repo, revision="main"):
        commits = self.repos[repo]
        revision = next(reversed(commits)) if revision == "main" else revision
        return revision, commits.get(revision)


def card_faults(card, files=None):
    """What breaks the rules of the Hub's pages on licences and on model cards."""
    data = yaml.safe_load(card.split("\n---\n")[0])
    if data.get("license", "unknown") not in LICENSES:
        yield '"license" must be one of the listed ids'
    if data.get("license") == "other":
        if not re.fullmatch(r"[a-z0-9.-]+", data.get("license_name", "")):
            yield '"license_name" fails to match the required pattern'
        link = data.get("license_link", "")
        is_file = link in ("LICENSE", "LICENSE.md") and (files is None or link in files)
        if not (is_file or link.startswith("https://")):
            yield '"license_link" must be a URL or a licence file in the repo'
    for name in data.get("datasets", []):
        if not re.fullmatch(r"([\w.-]{1,96}/)?[\w.-]{1,96}", name, re.ASCII):
            yield f'"datasets" holds {name}, which is not the id of a data set'


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        hub, path = self.server, self.path.partition("?")[0]
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        hub.requests.append((self.command, path))
        for part, status in hub.failures.items():
            if part in path:
                return status and self.reply(status, {"error": self.headers["Authorization"]})
        for part, (status, reason, code) in hub.refusals.items():
            if part in path:
                headers = {"X_Error_Message": reason, "X_Error_Code": code}
                return self.reply(status, {"error": reason}, **headers)
        for pattern, needs_token, handler in ROUTES:
            if match := re.fullmatch(pattern, path):
                if needs_token and self.headers["Authorization"] != f"Bearer {TOKEN}":
                    return self.reply(401, {"error": "Invalid credentials in Authorization header"})
                return handler(self, *match.groups())
        return self.reply(404, {"error": "no such route"})

    do_HEAD = do_POST = do_PUT = do_GET

    def reply(self, status, content, **headers):
        content = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in {"Content_Length": len(content), **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    def create(self):
        request = json.loads(self.body)
        repo = f"{request['organization']}/{request['name']}"
        if request["organization"] != OWNER:
            return self.reply(403, {"error": "You don't have the rights to create a model here"})
        status = 409 if repo in self.server.repos else 200
        chosen = {"private": True, "public": False}.get(request.get("visibility"))
        private = request.get("private", chosen)  # as older clients say it
        default = self.server.private_by_default
        self.server.private.setdefault(repo, default if private is None else private)
        self.server.repos.setdefault(repo, {"0" * 40: {}})
        return self.reply(status, {"url": f"{self.server.url}/{repo}"})

    def validate_yaml(self):
        errors = [{"message": fault} for fault in card_faults(json.loads(self.body)["content"])]
        self.reply(400 if errors else 200, {"errors": errors, "warnings": []})

    def preupload(self, _):
        files = [
            {
                "path": file["path"],
                "uploadMode": "lfs"
                if file["path"].endswith((".safetensors", ".png"))
                else "regular",
                "shouldIgnore": False,
            }
            for file in json.loads(self.body)["files"]
        ]
        self.reply(200, {"files": files})

    def large_file_batch(self, _):
        objects = json.loads(self.body)["objects"]
        for entry in objects:
            if entry["oid"] not in self.server.large_files:
                entry["actions"] = {"upload": {"href": f"{self.server.url}/lfs/{entry['oid']}"}}
        self.reply(200, {"transfer": "basic", "objects": objects})

    def large_file(self, oid):
        assert hashlib.sha256(self.body).hexdigest() == oid
        self.server.large_files[oid] = self.body
        self.reply(200, {})

    def commit(self, repo):
        parent, files = self.server.files(repo)
        files = dict(files)
        for line in map(json.loads, self.body.splitlines()):
            if line["key"] == "file":
                files[line["value"]["path"]] = base64.b64decode(line["value"]["content"])
            elif line["key"] == "lfsFile":
                files[line["value"]["path"]] = self.server.large_files[line["value"]["oid"]]
            elif line["key"] == "deletedFile":
                del files[line["value"]["path"]]
            elif line["value"].get("parentCommit", parent) != parent:
                return self.reply(412, {"error": "A commit has happened since"})
        if faults := [*card_faults(files["README.md"].decode(), files)]:
            return self.reply(400, {"error": faults})
        oid = hashlib.sha1(parent.encode() + self.body).hexdigest()
        self.server.repos[repo][oid] = files
        url = f"{self.server.url}/{repo}/commit/{oid}"
        return self.reply(200, {"commitOid": oid, "commitUrl": url})

    def is_hidden(self, repo):
        is_owner = self.headers["Authorization"] == f"Bearer {TOKEN}"
        return repo not in self.server.repos or (self.server.private[repo] and not is_owner)

    def repo_info(self, repo):
        if self.is_hidden(repo):
            return self.reply(401, {}, X_Error_Code="RepoNotFound")
        commit, files = self.server.files(repo)
        info = {"id": repo, "sha": commit, "private": self.server.private[repo]}
        info["siblings"] = [{"rfilename": name} for name in files]
        return self.reply(200, info | {"xetEnabled": False})  # older clients ask before they upload

    def resolve(self, repo, revision, name):
        if self.is_hidden(repo):
            return self.reply(401, {}, X_Error_Code="RepoNotFound")
        commit, files = self.server.files(repo, revision)
        if files is None:
            return self.reply(404, {}, X_Error_Code="RevisionNotFound")
        if name not in files:
            return self.reply(404, {}, X_Error_Code="EntryNotFound", X_Repo_Commit=commit)
        etag = hashlib.sha256(files[name]).hexdigest()
        return self.reply(200, files[name], ETag=f'"{etag}"', X_Repo_Commit=commit)


REPO = r"([^/]+/[^/]+)"
ROUTES = [
    ("/api/repos/create", True, Handler.create),
    ("/api/validate-yaml", False, Handler.validate_yaml),
    (f"/api/models/{REPO}(?:/revision/main)?", False, Handler.repo_info),
    (f"/api/models/{REPO}/preupload/main", True, Handler.preupload),
    (f"/api/models/{REPO}/commit/main", True, Handler.commit),
    (rf"/{REPO}\.git/info/lfs/objects/batch", True, Handler.large_file_batch),
    (r"/lfs/(\w+)", False, Handler.large_file),
    (f"/{REPO}/resolve/([^/]+)/(.+)", False, Handler.resolve),
]
