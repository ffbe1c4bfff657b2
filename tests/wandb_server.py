"""A small stand-in for W&B's service, on a loopback port. It answers what our commands ask."""

import gzip
import json
import re
import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

KEY, ENTITY, MISSING_PROJECT = "k" * 40, "team", "missing"


class StandIn(ThreadingHTTPServer):
    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.runs = {}  # (project, id) -> what was last said of it
        self.history, self.summaries = defaultdict(list), {}
        self.sweeps, self.jobs, self.views, self.asked = [], [], [], []
        self.accepts_key = True
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def handle_error(self, *_):
        """A client that hangs up is no fault."""

    def answer(self, query, given):
        def has(field):
            return re.search(rf"\b{field}\s*[({{]", query)

        project = {"id": "p", "name": given.get("project"), "entity": {"id": "e", "name": ENTITY}}
        if has("upsertBucket"):
            key = (given.get("project"), given.get("name"))
            key = next((k for k in self.runs if k[1] == given.get("id")), key)
            self.runs.setdefault(key, {}).update({k: v for k, v in given.items() if v})
            bucket = {"id": key[1], "name": key[1], "displayName": key[1], "config": "{}"}
            bucket.update(
                project={**project, "name": key[0]}, sweepName=self.runs[key].get("sweep")
            )
            return {"upsertBucket": {"bucket": bucket, "inserted": True}}
        if has("upsertSweep"):
            self.sweeps.append(given)
            return {
                "upsertSweep": {
                    "sweep": {"name": "s1", "project": project},
                    "configValidationWarnings": [],
                }
            }
        if has("createAgent"):
            return {"createAgent": {"agent": {"id": "a1"}}}
        if has("agentHeartbeat"):
            idle = not any(json.loads(given.get("runState") or "{}").values())
            commands = [self.jobs.pop(0) if self.jobs else {"type": "exit"}] if idle else []
            return {"agentHeartbeat": {"agent": {"id": "a1"}, "commands": json.dumps(commands)}}
        if has("upsertModel"):
            return {"upsertModel": {"project": None, "model": None, "inserted": True}}
        if has("upsertView"):
            self.views.append(given)
            view = {
                **given,
                "id": "v1",
                "project": {**project, "entityName": ENTITY},
                "user": {"id": "u"},
            }
            return {"upsertView": {"view": view, "inserted": True}}
        if has("sweep"):
            sweep = {
                "id": "s1",
                "name": "s1",
                "state": "RUNNING",
                "config": self.sweeps[-1]["config"],
            }
            return {"project": {"sweep": {**sweep, "runs": {"edges": []}}}}
        if has("createRunFiles"):
            files = [{"name": name, "uploadUrl": f"{self.url}/upload"} for name in given["files"]]
            return {"createRunFiles": {"runID": given["run"], "uploadHeaders": [], "files": files}}
        if has("createArtifact"):
            return {
                "createArtifact": {
                    "artifact": {"id": "a", "state": "COMMITTED", "artifactSequence": {}}
                }
            }
        if has("bucket"):  # whether there is a run to resume
            rows = self.history.get((given.get("project"), given.get("name")))
            counts = dict.fromkeys(("logLineCount", "eventsLineCount"), 0)
            bucket = rows and {
                **counts,
                "id": given["name"],
                "name": given["name"],
                "historyLineCount": len(rows),
                "historyTail": json.dumps([json.dumps(rows[-1])]),
                "eventsTail": "[]",
                "summaryMetrics": "{}",
                "config": "{}",
                "wandbConfig": '{"t": 1}',
            }
            return {"model": {**project, "bucket": bucket}}
        if has("viewer"):
            viewer = {"id": "u", "entity": ENTITY, "username": "user", "flags": "{}"}
            return {"viewer": {**viewer, "teams": {"edges": []}}}
        if has("models"):
            return {"models": {"pageInfo": {"hasNextPage": False, "endCursor": None}, "edges": []}}
        return (
            {"project": {**project, "internalId": "p", "artifact": None}} if has("project") else {}
        )


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        raw = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = json.loads(gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw or "{}")
        given, server = body.get("variables") or {}, self.server
        server.asked.append(body.get("query", self.path))
        if not server.accepts_key:
            self.send({"errors": [{"message": "user is not logged in"}]}, 401)
        elif given.get("project") == MISSING_PROJECT:
            self.send({"errors": [{"message": "project not found"}]}, 404)
        elif self.path.endswith("file_stream"):
            run, files = tuple(self.path.split("/")[-3:-1]), body.get("files", {})
            if history := files.get("wandb-history.jsonl"):  # lines replace those at their offset
                first, rows = history["offset"], list(map(json.loads, history["content"]))
                server.history[run][first : first + len(rows)] = rows
            if summary := files.get("wandb-summary.json"):
                server.summaries[run] = json.loads(summary["content"][-1])
            self.send({})
        else:
            self.send({"data": server.answer(body.get("query", ""), given)})

    def do_PUT(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.send({})

    def send(self, content, status=200):
        data = json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass
