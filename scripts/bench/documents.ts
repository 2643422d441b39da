// Whether a large document makes a small write, or other callers, slower. docs/performance.md has the method.
import { randomInt } from "node:crypto";
import { type PathChange, SyncAPI, SyncState, VoltAPI, type VoltClient } from "voltmesh";
import * as Y from "yjs";
import { median, onStage, type Process, type Stage, timedMs } from "./stage.js";

interface Subject {
  readonly label: string;
  readonly entries: number;
  /** Changes one entry, and resolves when that is on disk and the watcher has it. */
  write(): Promise<void>;
}

const sizes = [1000, 100_000];
const rounds = 9;
const writesPerRound = 41;
const maxRatio = 3;
const largeBytes = 20 * 2 ** 20;
const chunkBytes = 2 ** 20;
const maxWaitMs = 250;
const entrySchema = {
  type: "object",
  required: ["name", "count"],
  properties: { name: { type: "string", pattern: "^entry " }, count: { type: "integer", minimum: 0 } },
  additionalProperties: false,
};

process.env.no_proxy = "*";
setTimeout(() => {
  throw new Error("the benchmark took more than 10 minutes");
}, 10 * 60_000).unref();

async function nodeWithSynapse(stage: Stage): Promise<[Process, VoltClient]> {
  const node = await stage.serve([]);
  const client = stage.client(node.owner);
  await client.service(SyncAPI).saveSynapse({ create: true, resource: { name: "synapse", alias: ["s"] } });
  return [node, client];
}

function entryOf(number: number): Y.Map<unknown> {
  return new Y.Map(Object.entries({ name: `entry ${number}`, count: 0 }));
}

async function subjectsOf(client: VoltClient, type: "map" | "array", entries: number): Promise<Subject[]> {
  const doc = new Y.Doc({ guid: `${type} ${entries}` });
  const jsonSchema = JSON.stringify(type === "map" ? { additionalProperties: entrySchema } : { items: entrySchema });
  const metadata = [{ name: "entries", type, jsonSchema }];
  await client.service(SyncAPI).setSynapseDocumentMetadata({ synapseId: "@s", documentId: doc.guid, metadata });
  const all = Array.from({ length: entries }, (_, number) => entryOf(number));
  doc.transact(() => {
    if (type === "array") doc.getArray("entries").insert(0, all);
    else for (const [number, entry] of all.entries()) doc.getMap("entries").set(`k${number}`, entry);
  });
  const provider = await client.documents.provide("@s", doc);
  await provider.saved();
  const watch = await client.documents.watch("@s", doc.guid, ["$.entries[*].count"], { changesOnly: true });
  const changes = watch[Symbol.asyncIterator]();

  let count = 0;
  const subject = (way: string, write: (number: number, path: string) => Promise<unknown>): Subject => ({
    label: `${type}, ${way}`,
    entries,
    async write() {
      const number = randomInt(entries);
      const path = `$.entries${type === "map" ? `.k${number}` : `[${number}]`}.count`;
      count++;
      await write(number, path);
      const change = (await changes.next()).value as PathChange;
      if (change.path !== path || change.value !== count) throw new Error("the watcher was told of something else");
    },
  });
  return [
    subject("by path", async (number, path) => {
      await client.documents.set("@s", doc.guid, path, count);
      // Or a later write by Yjs could lose to it.
      while (all[number]?.get("count") !== count) await new Promise((resolve) => doc.once("updateV2", resolve));
    }),
    subject("by Yjs", async (number) => {
      all[number]?.set("count", count);
      await provider.saved();
    }),
  ];
}

async function writeCosts(stage: Stage): Promise<{ label: string; ms: number[]; ratio: number }[]> {
  const subjects: Subject[] = [];
  for (const entries of sizes) {
    const [, client] = await nodeWithSynapse(stage);
    for (const type of ["map", "array"] as const) subjects.push(...(await subjectsOf(client, type, entries)));
  }
  // In turns, so that whatever else the machine does falls on all alike.
  const times = new Map(subjects.map((subject): [Subject, number[]] => [subject, []]));
  for (let turn = 0; turn < rounds; turn++)
    for (const subject of subjects)
      times.get(subject)?.push(await median(writesPerRound, () => timedMs(subject.write)));
  return [...new Set(subjects.map(({ label }) => label))].map((label) => {
    const ms = subjects
      .filter((subject) => subject.label === label)
      .map((subject) => times.get(subject)?.sort((a, b) => a - b)[rounds >> 1] as number);
    return { label, ms, ratio: (ms[1] as number) / (ms[0] as number) };
  });
}

/** One SyncDocument call, with no Yjs in this process to disturb the clock. Returns how many bytes the node sent. */
async function exchange(client: VoltClient, update: Uint8Array): Promise<number> {
  const stream = await client.service(SyncAPI).syncDocument();
  stream.post({ payload: { case: "syncStart", value: { databaseId: "@s", documentId: "large" } } });
  for (let at = 0; at < update.length; at += chunkBytes) {
    const value = { chunk: update.subarray(at, at + chunkBytes), complete: at + chunkBytes >= update.length };
    stream.post({ payload: { case: "update", value }, syncState: SyncState.DONE });
    await stream.ready();
  }
  stream.end();
  let bytes = 0;
  for (let response = await stream.read(); response; response = await stream.read())
    bytes += response.update?.chunk.length ?? 0;
  return bytes;
}

/** The slowest of another caller's small calls, while `work` runs. */
async function slowestDuring(
  other: VoltClient,
  work: () => Promise<unknown>,
): Promise<Record<"tookMs" | "callMs" | "writeMs", number>> {
  const calls = {
    callMs: () => other.service(VoltAPI).getResource({ resourceId: "@s" }),
    writeMs: () => other.documents.set("@s", "small", "$.m.n", randomInt(2 ** 30)),
  };
  for (const call of Object.values(calls)) await call();
  const slowest = { tookMs: 0, callMs: 0, writeMs: 0 };
  const probes = (["callMs", "writeMs"] as const).map(async (name) => {
    while (slowest.tookMs === 0) slowest[name] = Math.max(slowest[name], await timedMs(calls[name]));
  });
  slowest.tookMs = await timedMs(work);
  await Promise.all(probes);
  return slowest;
}

async function waits(stage: Stage): Promise<({ label: string } & Awaited<ReturnType<typeof slowestDuring>>)[]> {
  const doc = new Y.Doc();
  doc.transact(() => {
    for (let number = 0; number < largeBytes / 200; number++)
      doc.getMap("entries").set(`k${number}`, entryOf(number)).set("note", String(number).padEnd(160, "."));
  });
  const update = Y.encodeStateAsUpdateV2(doc);
  const nothing = Y.encodeStateAsUpdateV2(new Y.Doc());
  if (update.length < largeBytes) throw new Error("the document is too small");
  doc.destroy();
  const [first, client] = await nodeWithSynapse(stage);
  const sent = await slowestDuring(stage.client(first.owner), () => exchange(client, update));
  const { owner } = await stage.restart(first);
  const opened = await slowestDuring(stage.client(owner), async () => {
    if ((await exchange(stage.client(owner), nothing)) !== update.length) throw new Error("it did not come back whole");
  });
  return [
    { label: "sent", ...sent },
    { label: "opened after a restart", ...opened },
  ];
}

const results = { large: await onStage(waits), writes: await onStage(writeCosts) };
let met = true;
const report = (line: string, isMet: boolean): void => {
  console.error(isMet ? line : `${line}  MISSED`);
  met &&= isMet;
};
for (const { label, ms, ratio } of results.writes)
  report(
    `${label}: ${ms.map((each, n) => `${each.toFixed(2)} ms in ${sizes[n]}`).join(", ")} (${ratio.toFixed(2)}×)`,
    ratio <= maxRatio,
  );
for (const { label, tookMs, callMs, writeMs } of results.large) {
  const slowest = `slowest other call ${callMs.toFixed(0)} ms, write to a small document ${writeMs.toFixed(0)} ms`;
  report(`20 MiB ${label} in ${tookMs.toFixed(0)} ms: ${slowest}`, Math.max(callMs, writeMs) < maxWaitMs);
}
if (process.argv.includes("--json")) console.log(JSON.stringify(results));
process.exitCode = met ? 0 : 1;
