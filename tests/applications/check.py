"""Stock Redis software against a cluster. `run` installs it and starts this."""

import os
import socket
import subprocess
import tempfile
import time
import unittest
import urllib.request
from contextlib import contextmanager
from datetime import timedelta

import cachelib
import django.conf
import flask
import flask_session
import redis

PGRID = os.environ["PGRID_BIN"]
NODES = 5
# The last node refuses MULTI, as is the default. The others run it as a batch.
PORTS: list[int] = []


@contextmanager
def running(*command: str, **options):
    with subprocess.Popen(command, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def eventually(holds) -> None:
    for _ in range(600):
        if holds():
            return
        time.sleep(0.1)
    raise AssertionError("it never came true")


def fetch(url: str) -> str | None:
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
            return response.read().decode()
    except OSError:
        return None


def setUpModule() -> None:
    data = unittest.enterModuleContext(tempfile.TemporaryDirectory())
    join, probes = [], []
    for nth in range(NODES):
        flags = [f"--{port}=127.0.0.1:0" for port in ("listen", "client", "http")] + join
        flags += ["--multi=batch"] if nth < NODES - 1 else []
        node = running(PGRID, "node", f"--data={data}/{nth}", *flags, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        _, _, _, peers, _, client, _, http = unittest.enterModuleContext(node).stdout.readline().split()
        join = join or [f"--join={peers}"]
        PORTS.append(int(client.rpartition(":")[2]))
        probes.append(f"http://{http}/readyz")
    eventually(lambda: all(fetch(probe) is not None for probe in probes))
    servers = {name: f"redis://127.0.0.1:{port}" for name, port in (("default", PORTS[1]), ("strict", PORTS[-1]))}
    backend = "django.core.cache.backends.redis.RedisCache"
    django.conf.settings.configure(CACHES={name: {"BACKEND": backend, "LOCATION": url} for name, url in servers.items()})


class Applications(unittest.TestCase):
    def setUp(self) -> None:
        self.grid = self.enterContext(redis.Redis("127.0.0.1", PORTS[0]))
        self.grid.flushall()

    def fill(self) -> None:
        """3,000 keys, of which 40 expire. The largest is `big`."""
        self.grid.mset({f"key:{nth}": "v" * 100 for nth in range(2959)} | {"big": "v" * 100_000})
        for nth in range(40):
            self.grid.set(f"session:{nth}", "v", ex=1000)

    def test_django_cache(self) -> None:
        from django.core.cache import caches

        for name in ("default", "strict"):
            cache = caches[name]
            cache.set("user", {"id": 7})
            cache.set("brief", 1, timeout=1)
            cache.set("saved", 2, timeout=5)
            self.assertEqual(cache.get("user"), {"id": 7})
            self.assertAlmostEqual(self.grid.ttl(":1:user"), 300, delta=30)
            self.assertEqual([cache.touch("saved", None), cache.touch("user", 900), cache.touch("absent")], [True, True, False])
            self.assertAlmostEqual(self.grid.ttl(":1:user"), 900, delta=30)
            eventually(lambda: cache.get("brief") is None)
            self.assertEqual((cache.get("saved"), self.grid.ttl(":1:saved")), (2, -1))
            self.assertEqual([cache.add("count", 5), cache.add("count", 9), cache.get_or_set("count", 9)], [True, False, 5])
            self.assertEqual([cache.incr("count", 3), cache.decr("count")], [8, 7])
            cache.clear()
            self.assertEqual((cache.get("user"), self.grid.dbsize()), (None, 0))

        caches["default"].set_many({"a": 1, "b": [2]}, timeout=600)
        self.assertEqual(caches["strict"].get_many(["a", "b", "c"]), {"a": 1, "b": [2]})
        self.assertAlmostEqual(self.grid.ttl(":1:b"), 600, delta=30)
        with self.assertRaisesRegex(redis.ResponseError, "--multi batch"):
            caches["strict"].set_many({"c": 3})
        self.assertFalse(caches["strict"].has_key("c"))

    def test_flask_session(self) -> None:
        app = flask.Flask(__name__)
        store = self.enterContext(redis.Redis("127.0.0.1", PORTS[-1]))
        app.config.update(SESSION_TYPE="redis", SESSION_REDIS=store, PERMANENT_SESSION_LIFETIME=timedelta(seconds=3))
        flask_session.Session(app)

        @app.get("/")
        def visit() -> str:
            flask.session["visits"] = flask.session.get("visits", 0) + 1
            return str(flask.session["visits"])

        browser = app.test_client()
        self.assertEqual([browser.get("/").text for _ in range(3)], ["1", "2", "3"])
        self.assertEqual(len(self.grid.keys("session:*")), 1)
        eventually(lambda: self.grid.dbsize() == 0)
        self.assertEqual(browser.get("/").text, "1")

    def test_cachelib(self) -> None:
        for prefix in ("app:", None):
            cache = cachelib.RedisCache("127.0.0.1", PORTS[-1], key_prefix=prefix)
            self.assertTrue(cache.set("user", {"id": 7}) and cache.set("brief", 1, timeout=1))
            self.assertEqual(cache.set_many({"a": 1, "b": 2}), ["a", "b"])
            self.assertEqual(cache.get_many("user", "a", "absent"), [{"id": 7}, 1, None])
            self.assertTrue(cache.delete("a") and cache.has("b") and not cache.has("a"))
            self.assertEqual([cache.add("a", 3), cache.add("a", 4), cache.inc("n", 5), cache.dec("n")], [True, False, 5, 4])
            eventually(lambda: cache.get("brief") is None)
            self.assertTrue(cache.clear())
            self.assertEqual(self.grid.dbsize(), 0)

    def test_redis_py_default_pipeline(self) -> None:
        for protocol in (2, 3):
            with redis.Redis("127.0.0.1", PORTS[2], protocol=protocol) as client:
                pipeline = client.pipeline().set("a", 1).expire("a", 100).get("a").delete("a").exists("a")
                self.assertEqual(pipeline.execute(), [True, True, b"1", 1, 0])

    def test_redis_cli(self) -> None:
        self.fill()
        command = ["redis-cli", "-h", "127.0.0.1", "-p", str(PORTS[-1])]
        with running("stdbuf", "-oL", *command, "--stat", stdout=subprocess.PIPE) as stat:
            keys, memory, clients, *_ = [stat.stdout.readline() for _ in range(3)][-1].split()
        self.assertTrue(keys == "3000" and memory.endswith("M") and int(clients) >= 1, (keys, memory, clients))
        report = subprocess.run([*command, "--bigkeys"], check=True, capture_output=True, text=True).stdout
        self.assertIn("Sampled 3000 keys", report)
        self.assertRegex(report, r"Biggest string found '?\"big\"'? has 100000 bytes")

    def test_prometheus_exporter(self) -> None:
        self.fill()
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        flags = [f"-redis.addr=127.0.0.1:{PORTS[-1]}", f"-web.listen-address={address}"]
        with running("prometheus-redis-exporter", *flags, stderr=subprocess.DEVNULL):
            eventually(lambda: fetch(f"http://{address}/metrics"))
            metrics = fetch(f"http://{address}/metrics").splitlines()
        for line in ("redis_up 1", 'redis_db_keys{db="db0"} 3000', 'redis_db_keys_expiring{db="db0"} 40'):
            self.assertIn(line, metrics)


if __name__ == "__main__":
    unittest.main()
