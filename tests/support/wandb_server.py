"""A stand-in for the W&B service on loopback. It keeps runs, their history, and one sweep over a list of trials."""

import gzip
import json
import re
import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

ENTITY = "team"


class StandIn(ThreadingHTTPServer):
    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.runs = {}  # by id: the variables of its upserts
        self.history = defaultdict(list)
        self.exit_codes = defaultdict(list)
        self.sweep_config = ""
        self.trials = []  # the keys of those that no agent has been given yet
        self.given = 0
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def variables(self):
        """Those that send W&B's client here, and nowhere else."""
        return {"WANDB_BASE_URL": self.url, "WANDB_API_KEY": "0" * 40, "WANDB_ERROR_REPORTING": "false"}

    def config_of(self, run):
        return {key: each["value"] for key, each in json.loads(self.runs[run]["config"]).items()}

    def answer(self, query, variables):
        project = {"id": "p", "name": variables.get("project") or "marl_rail", "entity": {"id": "e", "name": ENTITY}}
        if "upsertBucket" in query:
            name = variables.get("name") or variables["id"]
            run = self.runs.setdefault(name, {})
            run |= {key: value for key, value in variables.items() if value is not None}
            bucket = {"id": name, "name": name, "displayName": run.get("displayName"), "config": run.get("config")}
            bucket |= {"sweepName": run.get("sweep"), "project": project, "historyLineCount": len(self.history[name])}
            return {"upsertBucket": {"bucket": bucket, "inserted": True}}
        if "RunResumeStatus" in query:
            return {"model": project | {"bucket": self.resume_status(variables["name"])}}
        if "upsertSweep" in query:
            self.sweep_config = variables["config"]
            return {"upsertSweep": {"sweep": {"name": "sweep1", "project": project}, "configValidationWarnings": []}}
        if "createAgent" in query:
            return {"createAgent": {"agent": {"id": "agent1"}}}
        if "agentHeartbeat" in query:
            return {"agentHeartbeat": {"agent": {"id": "agent1"}, "commands": json.dumps(self.commands(variables))}}
        if re.search(r"sweep\(", query):
            sweep = {
                "id": "s",
                "name": "sweep1",
                "state": "RUNNING",
                "config": self.sweep_config,
                "runs": {"edges": []},
            }
            return {"project": project | {"sweep": sweep}}
        if "query ArtifactType" in query:
            return {"project": None}
        if "createArtifact" in query:
            artifact = {"id": "a", "state": "COMMITTED", "artifactSequence": {"id": "q", "latestArtifact": None}}
            return {"createArtifact": {"artifact": artifact}}
        if "createRunFiles" in query:
            files = [{"name": name, "uploadUrl": f"{self.url}/upload"} for name in variables["files"]]
            return {"createRunFiles": {"runID": "r", "uploadHeaders": [], "files": files}}
        viewer = {"id": "u", "entity": ENTITY, "username": "user", "flags": "{}", "teams": {"edges": []}}
        return {"viewer": viewer, "serverInfo": {"features": [], "cliVersionInfo": {}}} if "iewer" in query else {}

    def resume_status(self, name):
        if name not in self.runs:
            return None
        history = self.history[name]
        counts = {"historyLineCount": len(history), "eventsLineCount": 0, "logLineCount": 0}
        tails = {"historyTail": json.dumps([json.dumps(row) for row in history[-1:]]), "eventsTail": "[]"}
        config = self.runs[name].get("config")
        return (
            {"id": name, "name": name, "config": config, "summaryMetrics": "{}", "wandbConfig": '{"t": 1}'}
            | counts
            | tails
        )

    def commands(self, variables):
        """Give an idle agent the next trial."""
        if json.loads(variables["runState"] or "{}") or not self.trials:
            return []
        self.given += 1
        arguments = {key: {"value": value} for key, value in self.trials.pop(0).items()}
        return [{"type": "run", "run_id": f"trial{self.given}", "args": arguments, "program": ""}]

    def stream(self, run, content):
        rows = content.get("files", {}).get("wandb-history.jsonl", {}).get("content", [])
        self.history[run] += map(json.loads, rows)
        if content.get("complete"):
            self.exit_codes[run].append(content["exitcode"])
        return {}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.body()
        content = json.loads(body) if body[:1] == b"{" else {}
        if self.path.endswith("file_stream"):
            self.reply(self.server.stream(self.path.split("/")[-2], content))
        else:
            self.reply({"data": self.server.answer(content.get("query", ""), content.get("variables") or {})})

    def do_PUT(self):
        self.body()
        self.reply({})

    def body(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        return gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body

    def reply(self, content):
        body = json.dumps(content).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
