"""Other ways to find the fences that hold a position: a linear scan, and PostGIS.

Each takes probes, as (point, topics), and gives its seconds and matches, as (probe's number, fence's id).
"""

import csv
import io
import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from msgspec import json

from veilmq.geo.earth import boxes_around

TIMEOUT = 600
SETTINGS = "-c listen_addresses= -c fsync=off -c jit=off -c shared_buffers=512MB -c autovacuum=off"
# As in the backend, a radius is measured on the ellipsoid, and an edge is straight in degrees.
SCHEMA = """
CREATE EXTENSION postgis;
CREATE TEMP TABLE given (id text, topic text, region text, radius float8,
                         west float8, south float8, east float8, north float8);
COPY given FROM STDIN (FORMAT csv);
{rows}\\.
CREATE TABLE fences AS
    SELECT id, topic, radius, shape, CASE WHEN radius IS NOT NULL THEN shape::geography END AS centre,
           coalesce(ST_MakeEnvelope(west, south, east, north, 4326), ST_Envelope(shape)) AS box
    FROM (SELECT *, ST_GeomFromGeoJSON(region) AS shape FROM given OFFSET 0) AS parsed;
CREATE INDEX boxes ON fences USING gist (box);
CLUSTER fences USING boxes;
VACUUM ANALYZE fences;
"""
HOLDS = """box && {point} AND topic = ANY({topics}) AND
    CASE WHEN radius IS NULL THEN ST_Intersects(shape, {point})
         ELSE ST_DWithin(centre, {point}::geography, radius) END"""
PREPARED = f"""
SET plan_cache_mode = force_generic_plan;
PREPARE one (int, float8, float8, text[]) AS
    SELECT $1, id FROM fences WHERE {HOLDS.format(point="ST_Point($2, $3, 4326)", topics="$4")};
PREPARE many (int[], float8[], float8[], text[]) AS
    SELECT number, id FROM unnest($1, $2, $3, $4) AS probes (number, lon, lat, topics), fences
    WHERE {HOLDS.format(point="ST_Point(lon, lat, 4326)", topics="topics::text[]")};
"""
CLOCK = "SELECT 'clock', extract(epoch FROM clock_timestamp());\n"


def scan(fences, probes):
    """It tests the topic and the bounding box first, as anyone would."""
    rows = [(one.terms.topic, *box, one) for one in fences for box in one.region.boxes()]
    began, matches = time.perf_counter(), set()
    for number, (point, topics) in enumerate(probes):
        lat, lon = point
        for topic, west, south, east, north, fence in rows:
            is_near = west <= lon <= east and south <= lat <= north and topic in topics
            if is_near and fence.region.reaches(point):
                matches.add((number, fence.id))
    return time.perf_counter() - began, matches


def find_postgis():
    """The folder of the programs of a PostgreSQL that has it, or None."""
    for control in sorted(Path("/usr/share/postgresql").glob("*/extension/postgis.control"), reverse=True):
        if (programs := Path("/usr/lib/postgresql", control.parts[-3], "bin")).joinpath("initdb").exists():
            return programs
    return None


@contextmanager
def postgis(programs):
    """A new cluster, which listens only on a socket in its own folder."""
    owner = {"user": "postgres", "group": "postgres", "extra_groups": []} if os.geteuid() == 0 else {}
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
    with TemporaryDirectory() as folder:

        def run(program, *words, script=None):
            done = subprocess.run(
                [programs / program, *words],
                input=script, cwd=folder, env=environment, timeout=TIMEOUT,
                capture_output=True, text=True, check=False, **owner,
            )  # fmt: skip
            if done.returncode:
                sys.exit(f"{program} failed: {done.stderr}")
            return done.stdout

        def ask(script):
            return run("psql", "-XqAt", "-v", "ON_ERROR_STOP=1", "-h", folder, "postgres", script=script)

        if owner:
            shutil.chown(folder, "postgres", "postgres")
        run("initdb", "--no-sync", "--no-locale", "--encoding=UTF8", "--auth=trust", "data")
        run("pg_ctl", "start", "-D", "data", "-l", "log", "-o", f"{SETTINGS} -k '{folder}'")
        try:
            yield PostGIS(ask)
        finally:
            run("pg_ctl", "stop", "-D", "data", "-m", "immediate")


class PostGIS:
    def __init__(self, ask):
        self._ask = ask

    def load(self, messages):
        """Gives its name and version."""
        rows = io.StringIO()
        csv.writer(rows, lineterminator="\n").writerows(_row(json.decode(payload)) for _, payload in messages)
        self._ask(SCHEMA.format(rows=rows.getvalue()))
        return f"PostGIS {self._ask('SELECT postgis_lib_version()').strip()}"

    def one_by_one(self, probes):
        return self._timed(
            [f"EXECUTE one({n}, {lon}, {lat}, '{topics}');\n" for n, lon, lat, topics in _flat(probes)]
        )

    def batched(self, probes, size):
        rows, queries = _flat(probes), []
        for start in range(0, len(rows), size):
            columns = zip(*rows[start : start + size], strict=True)
            arrays = ("'{" + ",".join(f'"{value}"' for value in column) + "}'" for column in columns)
            queries.append(f"EXECUTE many({', '.join(arrays)});\n")
        return self._timed(queries)

    def _timed(self, queries):
        """The first pass loads the library and fills the caches."""
        script = "".join([PREPARED, *queries, CLOCK, *queries, CLOCK])
        lines = [line.split("|") for line in self._ask(script).splitlines()]
        start, end = (place for place, (first, _) in enumerate(lines) if first == "clock")
        matches = {(int(number), fence_id) for number, fence_id in lines[start + 1 : end]}
        return float(lines[end][1]) - float(lines[start][1]), matches


def _flat(probes):
    return [(n, lon, lat, "{" + ",".join(topics) + "}") for n, ((lat, lon), topics) in enumerate(probes)]


def _row(fence):
    region, box = fence["region"], [None] * 4
    if radius := region.pop("radius", None):
        [box] = boxes_around(region["coordinates"] * 2, radius)
    return fence["id"], fence["topic"], json.encode(region).decode(), radius, *box
