import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { LoginAPI, MessageAPI } from "../../../src/client/index.js";
import { newDatabase, newView } from "../../support/databases.js";
import { picker } from "../../support/documents.js";
import { newFleet } from "../../support/fleets.js";
import { forwarder } from "../../support/forwarder.js";
import { ask } from "../../support/http.js";
import { clientFor, code, newNode, tempDir } from "../../support/nodes.js";
import { needProgram } from "../../support/outside.js";
import { ownerOf, person } from "../../support/people.js";
import { run } from "../../support/processes.js";
import { quickRedial } from "../../support/relays.js";
import { seed } from "../../support/seeds.js";
import { infoOf, produce, storedWire, upTo } from "../../support/wires.js";

const lines = (text) => text.split("\n").map((line) => JSON.parse(line));
const dayMs = 86_400_000;

test(`aggregates equal sqlite3's, across both changes of the clocks and an outage of the link (seed ${seed})`, async (context) => {
  const sqlite3 = needProgram(context, "sqlite3");
  const pick = picker(seed);
  const fleet = await newFleet();
  await fleet.allow("owner", "gateways");
  const [archive, sent, devices] = [await newNode(), [], []];
  const link = await forwarder(archive.volt.address);
  for (const [name, site] of [
    ["gw1", "north"],
    ["gw2", "north"],
    ["gw3", "south"],
  ]) {
    const { client } = await fleet.device(name, undefined, {
      fleetKey: await fleet.key(["gateways"], { labels: { site } }),
      limits: quickRedial,
    });
    const wireId = await storedWire(client, {}, { name: "readings" });
    const voltJson = JSON.stringify({ ...archive.volt, address: link.address });
    await client
      .service(MessageAPI)
      .createWireForward({ wireId, voltJson, challengeCode: code, targetName: "readings" });
    devices.push({ name, site, client, wireId });
  }
  async function publish() {
    for (const { name, site, client, wireId } of devices) {
      const messages = upTo(700).map(() => {
        const ms = Date.parse(pick(2) ? "2026-03-28T00:00Z" : "2026-10-24T00:00Z") + pick(3 * dayMs);
        const temp = [undefined, "n/a"][pick(20)] ?? (pick(20) ? pick(9000) / 100 - 30 : undefined);
        const payload = JSON.stringify({
          room: ["a", "b", 7][pick(4)],
          temp,
          at: pick(2) ? new Date(ms).toISOString() : ms / 1000,
        });
        sent.push({ node: name, site, ms, payload });
        return [payload, { producedMs: ms }];
      });
      await produce(client, wireId, messages);
    }
  }
  const queued = async () =>
    Promise.all(devices.map(async ({ client, wireId }) => (await infoOf(client, wireId)).forwards[0].queued));
  await publish();
  await expect.poll(queued).toEqual([0n, 0n, 0n]);
  const thaw = link.stall();
  await publish();
  expect(await queued()).toEqual([700n, 700n, 700n]);
  link.cut();
  thaw();
  await expect.poll(queued).toEqual([0n, 0n, 0n]);
  await fleet.settled();

  const file = join(tempDir(), "sent.json");
  writeFileSync(file, JSON.stringify(sent));
  const start = { "1h": "ms / 3600000 * 3600", "1d": "unixepoch(date(ms / 1000, 'unixepoch', 'localtime'), 'utc')" };
  async function expected(every, by, where = "1") {
    const sql = `WITH m AS (SELECT value ->> 'node' node, value ->> 'site' site, value ->> 'ms' ms, value ->> 'payload' ->> 'room' room,
      iif(typeof(value ->> 'payload' ->> 'temp') = 'text', NULL, value ->> 'payload' ->> 'temp') t FROM json_each(CAST(readfile('${file}') AS TEXT)))
      SELECT ${start[every]} time, ${by}, avg(t) avg_temp, min(t) min_temp, max(t) max_temp, sum(t) sum_temp, count(*) count
      FROM m WHERE ${where} GROUP BY 1, ${by} ORDER BY 1, ${by}`;
    const { stdout, stderr } = await run(sqlite3, ["-json", ":memory:", sql], { env: { TZ: "Europe/Berlin" } });
    expect(stderr).toBe("");
    const near = ([name, value]) => [name, name.endsWith("_temp") && value !== null ? expect.closeTo(value, 8) : value];
    return JSON.parse(stdout).map((row) => Object.fromEntries(Object.entries(row).map(near)));
  }
  async function actual(node, every, by, ...flags) {
    const functions = ["avg", "min", "max", "sum"].flatMap((name) => [`--${name}`, "temp"]);
    const args = [
      "--json",
      "query",
      "readings",
      ...functions,
      "--count",
      "--every",
      every,
      "--by",
      by,
      "--tz",
      "Europe/Berlin",
      ...flags,
    ];
    return lines(await ownerOf(node).ok(args)).map((row) => ({ ...row, time: Date.parse(row.time) / 1000 }));
  }
  expect(await actual(fleet.hq, "1h", "site", "--time", "produced")).toEqual(await expected("1h", "site"));
  expect(await actual(fleet.hq, "1d", "node,room", "--time-field", "at")).toEqual(await expected("1d", "node,room"));
  // What arrived late counts where it was produced.
  expect(await actual(archive, "1d", "room", "--node", ".", "--time", "produced")).toEqual(
    await expected("1d", "room"),
  );
  const sunday = await actual(
    archive,
    "1h",
    "room",
    "--node",
    ".",
    "--time",
    "produced",
    "--since",
    "2026-03-29",
    "--until",
    "2026-03-30",
  );
  expect(sunday).toEqual(await expected("1h", "room", "date(ms / 1000, 'unixepoch', 'localtime') = '2026-03-29'"));
  expect(new Set(sunday.map(({ time }) => time)).size).toBe(23);
});

const readings = [
  '{"site":"=cmd()","t":-1,"at":60}',
  '{"site":"a,b","t":2,"at":7260}',
  '{"site":"a,b","t":"hot","at":7260}',
  "21.5",
];

test("what lacks a field is reported, and no cell of CSV is a formula", async () => {
  const node = await newNode({ limits: { maxQueryGroups: 3 } });
  const [client, owner] = [clientFor(node.owner), ownerOf(node)];
  await produce(client, await storedWire(client), readings);
  const query = ["query", "wire", "--node", "."];
  const { stdout, stderr } = await owner.run([...query, "--avg", "t", "--count", "--by", "site", "--csv"]);
  expect(stdout).toBe('site,avg_t,count\n,,1\n\'=cmd(),-1,1\n"a,b",2,2\n');
  expect(stderr).toMatch(/2 of 4 messages lack a number in "t".*\n1 of 4 messages lack "site"/);
  expect(await owner.ok([...query, "--max", "."])).toBe(" max\n21.5");
  const late = await owner.run([...query, "--time-field", "at", "--since", "1970-01-01T01:00Z", "--count"]);
  expect(late).toMatchObject({ stdout: "2\n", stderr: expect.stringContaining('lack of a time in "at": 1 message') });
  await owner.fails([...query, "--every", "7h"], "divide a day");
  await owner.fails([...query, "--every", "1h", "--tz", "Mars/Base"], "time zone");
  expect((await owner.run([...query, "--by", "t"])).stderr).toContain("maxQueryGroups");
});

test("a narrowed token reads a view and an aggregate over HTTP, and nothing else", async () => {
  const node = await newNode();
  const client = clientFor(node.owner);
  const db = await newDatabase(
    client,
    "CREATE TABLE t (site, kwh); INSERT INTO t VALUES ('@north', 1.5), ('south', 9007199254740993)",
  );
  const [view, wire] = [await newView(client, db, "SELECT * FROM t WHERE kwh > :least"), await storedWire(client)];
  await produce(client, wire, readings);
  await storedWire(client, {}, { name: "other" });
  const { token } = await client
    .service(LoginAPI)
    .createToken({ scopes: [view, wire].map((resourceId) => ({ resourceId, action: "read" })) });
  const get = (path, headers) =>
    ask(node.volt.http_address, path, { headers: { authorization: `Bearer ${token}`, ...headers } });
  expect((await get(`/sql/${view}?least=0`)).text).toBe(
    '[{"site":"@north","kwh":1.5},\n{"site":"south","kwh":9007199254740993}]\n',
  );
  expect((await get(`/sql/${view}?least=0`, { accept: "text/csv" })).text).toBe(
    "site,kwh\n'@north,1.5\nsouth,9007199254740993\n",
  );
  expect((await get(`/sql/${view}?least=zzz`)).json).toEqual([]);
  const totals = await get("/query/wire?avg=t&count&every=1h&time_field=at&since=00000000001000&tz=Europe/Berlin");
  expect(totals.json).toEqual([
    { time: "1970-01-01T01:00:00+01:00", avg_t: -1, count: 1 },
    { time: "1970-01-01T03:00:00+01:00", avg_t: 2, count: 2 },
  ]);
  expect(totals.headers["volt-lacking"]).toBe("t=1&at=1");
  for (const [path, status] of Object.entries({
    [`/sql/${db}?q=SELECT+1`]: 403,
    [`/sql/${view}`]: 400,
    [`/sql/${view}?least=0&format=xml`]: 400,
    "/query/other": 404,
    "/query/wire?average=t": 400,
    "/query/wire?since=soon": 400,
  }))
    expect((await get(path)).status, path).toBe(status);
  expect((await ask(node.volt.http_address, `/sql/${db}?q=DELETE+FROM+t`, { as: client })).status).toBe(403);
});

test("a file goes into a database and comes out again, and a guest runs a view of it", async () => {
  const node = await newNode();
  const [owner, guest] = [ownerOf(node), person()];
  writeFileSync(join(owner.cwd, "m.csv"), "Meters\nid;kwh;note\n00731;7,5;\x1b[2J\n00732;120;=1+1\n");
  await owner.ok(["db", "create", "plant"]);
  expect(JSON.parse(await owner.ok(["--json", "db", "import", "plant", "meters", "m.csv"]))).toMatchObject({
    rows: 2,
    notes: { length: 3 },
  });
  expect(await owner.ok(["sql", "plant", "SELECT * FROM meters"])).toBe(
    "id     kwh  note\n00731  7.5  \\u001b[2J\n00732  120  =1+1",
  );
  expect(
    await owner.ok(["sql", "plant", "-", "--csv", "--param", "id=00732"], "SELECT * FROM meters WHERE id = :id"),
  ).toBe("id,kwh,note\n00732,120,'=1+1");
  await owner.fails(["db", "exec", "plant"], "statement 2: no such table", "DELETE FROM meters; DELETE FROM missing;");
  await owner.fails(["db", "import", "plant", "meters", "gone.csv"], "cannot read gone.csv");
  await owner.ok([
    "db",
    "view",
    "large",
    "plant",
    "SELECT id FROM meters WHERE kwh > :least",
    "--param",
    "least=100",
    "--alias",
    "large",
  ]);
  expect(await owner.ok(["db", "view", "large"])).toContain(":least is by default 100");
  await guest.ok(["auth", await owner.ok(["invite"]), "--name", "bob"]);
  await owner.ok(["share", "large", "bob"]);
  expect(lines(await guest.ok(["--json", "sql", "@large"]))).toEqual([{ id: "00732" }]);
  expect(lines(await guest.ok(["--json", "sql", "@large", "--param", "least=7.25"]))).toHaveLength(2);
  await owner.ok(["db", "audit", "plant", "reads"]);
  await guest.ok(["sql", "@large"]);
  expect(await owner.ok(["audit", "--event", "database"])).toMatch(/bob.*by the view/);
});
