// Databases beside the sqlite3 command, and an aggregate beside an export to jq.
import { execFile } from "node:child_process";
import { createReadStream, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { VoltAPI, type VoltClient, WireAPI } from "voltmesh";
import { memoryMiB, type Process, type Stage, timedMs } from "../stage.js";
import { type Contender, check, type Size, type Workload } from "./workload.js";

const sites = 50;
const schema = "CREATE TABLE readings (id INTEGER, site TEXT, time TEXT, temp REAL)";
const readingAt = (index: number): { site: string; temp: number } => ({
  site: `site-${index % sites}`,
  temp: ((index * 7919) % 4000) / 100,
});

async function output(program: string, args: readonly string[]): Promise<string> {
  return (await promisify(execFile)(program, args, { maxBuffer: 2 ** 30 })).stdout;
}

function csvFile(stage: Stage, rows: number): string {
  const path = stage.newPath();
  const lines = Array.from({ length: rows }, (_, index) => {
    const { site, temp } = readingAt(index);
    return `${index},${site},${new Date(1.8e12 + 1000 * index).toISOString()},${temp}\n`;
  });
  writeFileSync(path, `id,site,time,temp\n${lines.join("")}`);
  return path;
}

async function newDatabase(owner: VoltClient): Promise<string> {
  return (await owner.service(VoltAPI).saveDatabase({ create: true, resource: { name: "bench" } })).resource?.id ?? "";
}

/** The node's peak, and the greatest of its runners'. */
function peakMiB(node: Process): number {
  const { pid } = node.child;
  const runners = readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").split(" ").filter(Boolean);
  const ofRunner = (each: string): number => memoryMiB({ child: { pid: Number(each) } as Process["child"] }, "VmHWM");
  return memoryMiB(node, "VmHWM") + Math.max(...runners.map(ofRunner));
}

/** On a node that has done nothing else: an import of so many rows, and a select of all of them. */
async function peakWith(stage: Stage, rows: number): Promise<number> {
  const node = await stage.serve([]);
  const { databases } = stage.client(node.owner);
  const id = await newDatabase(stage.client(node.owner));
  await databases.importCsv(id, "readings", createReadStream(csvFile(stage, rows)));
  for await (const _ of databases.stream(id, "SELECT * FROM readings"));
  return peakMiB(node);
}

export const sql: Workload = {
  peer: "sqlite3",
  rows: {
    importMs: { work: "Import 1,000,000 rows of CSV", unit: "ms", must: 4, ceiling: true },
    selectMs: { work: "Select 100,000 rows", unit: "ms", must: 4, ceiling: true },
  },
  async ours(stage, size) {
    const owner = stage.client((await stage.serve([])).owner);
    const file = csvFile(stage, size(1_000_000));
    return async () => {
      const id = await newDatabase(owner);
      const importMs = await timedMs(async () => {
        const { rowCount } = await owner.databases.importCsv(
          id,
          "readings",
          createReadStream(file, { highWaterMark: 2 ** 18 }),
        );
        check(Number(rowCount) === size(1_000_000), "the rows imported");
      });
      let count = 0;
      const selectMs = await timedMs(async () => {
        for await (const { rows } of owner.databases.stream(id, `SELECT * FROM readings LIMIT ${size(100_000)}`))
          count += rows.length;
      });
      check(count === size(100_000), "the rows selected");
      await owner.service(VoltAPI).deleteResource({ resourceId: id });
      return { importMs, selectMs };
    };
  },
  async theirs(stage, size) {
    const file = csvFile(stage, size(1_000_000));
    return async () => {
      const path = stage.newPath();
      const importMs = await timedMs(() =>
        output("sqlite3", [path, schema, `.import --csv --skip 1 ${file} readings`]),
      );
      let text = "";
      const selectMs = await timedMs(async () => {
        text = await output("sqlite3", [path, `SELECT * FROM readings LIMIT ${size(100_000)}`]);
      });
      check(text.split("\n").length === size(100_000) + 1, "the rows selected");
      rmSync(path);
      return { importMs, selectMs };
    };
  },
};

export const sqlMemory: Workload = {
  peer: "With 500,000",
  rows: { peak: { work: "Peak memory to import and select 2,000,000 rows", unit: "MiB", must: 1.2, ceiling: true } },
  maxRounds: 3,
  ours: async (stage, size) => async () => ({ peak: await peakWith(stage, size(2_000_000)) }),
  theirs: async (stage, size) => async () => ({ peak: await peakWith(stage, size(500_000)) }),
};

/** Returns the start of a command line for a node that has the readings. */
async function nodeWithReadings(stage: Stage, size: Size): Promise<string> {
  const { owner: config, dataDir } = await stage.serve([]);
  const owner = stage.client(config);
  const { resource } = await owner
    .service(WireAPI)
    .saveWire({ create: true, persist: true, resource: { name: "readings" } });
  const producer = await owner.wires.producer(resource?.id ?? "");
  for (let index = 0; index < size(1_000_000); index++)
    await producer.send(JSON.stringify({ ...readingAt(index), id: index }));
  await producer.close();
  return `'${process.execPath}' dist/cli/bin.js -c '${join(dataDir, "owner.json")}'`;
}

function averaging(command: (voltmesh: string) => string): Contender {
  return async (stage, size) => {
    const line = command(await nodeWithReadings(stage, size));
    const temps = Array.from({ length: size(1_000_000) / sites }, (_, index) => readingAt(index * sites).temp);
    const right = temps.reduce((sum, temp) => sum + temp, 0) / temps.length;
    return async () => {
      let text = "";
      const ms = await timedMs(async () => {
        text = await output("sh", ["-c", line]);
      });
      const rows = text
        .trim()
        .split("\n")
        .map((row) => JSON.parse(row) as { site: string; avg_temp: number });
      check(
        rows.length === sites && Math.abs((rows.find(({ site }) => site === "site-0")?.avg_temp ?? 0) - right) < 1e-6,
        "the averages",
      );
      return { rate: (1000 * size(1_000_000)) / ms };
    };
  };
}

const jqProgram = `reduce inputs as $m ({}; .[$m.site] |= [.[0] + $m.temp, .[1] + 1]) | to_entries[] | {site: .key, avg_temp: (.value[0] / .value[1])}`;

export const aggregate: Workload = {
  peer: "`wire read` into jq",
  rows: { rate: { work: "The average for each site of 1,000,000 readings", unit: "/s", must: 3 } },
  ours: averaging((voltmesh) => `${voltmesh} --json query readings --node . --avg temp --by site`),
  theirs: averaging((voltmesh) => `${voltmesh} wire read readings | jq -nc '${jqProgram}'`),
};

export const endless: Workload = {
  peer: "",
  rows: {
    call: {
      work: "The slowest of 200 `GetResource` beside an endless query",
      unit: "ms",
      must: 50,
      ceiling: true,
      absolute: true,
    },
    select: {
      work: "The slowest of 200 selects on that database",
      unit: "ms",
      must: 50,
      ceiling: true,
      absolute: true,
    },
  },
  async ours(stage, size) {
    const { owner: config } = await stage.serve([]);
    const owner = stage.client(config);
    const other = stage.client(config);
    const id = await newDatabase(owner);
    await owner.databases.update(id, [schema]);
    return async () => {
      // Until the node has its spare process again, after the one that the last round ended.
      await other.databases.query(id, "SELECT 1");
      await sleep(size(1000));
      const over = new AbortController();
      const forever = "WITH RECURSIVE c(x) AS (SELECT 1 UNION ALL SELECT x + 1 FROM c) SELECT count(*) FROM c";
      const running = owner.databases.query(id, forever, { signal: over.signal }).catch(() => over.signal.aborted);
      const worst = { call: 0, select: 0 };
      for (let count = 0; count < size(200); count++) {
        worst.call = Math.max(worst.call, await timedMs(() => other.service(VoltAPI).getResource({ resourceId: id })));
        worst.select = Math.max(
          worst.select,
          await timedMs(() => other.databases.query(id, "SELECT count(*) FROM readings")),
        );
      }
      over.abort();
      check((await running) === true, "the query ran until it was cancelled");
      return worst;
    };
  },
};
