// Work whose cost must not grow faster than it does, or fall on other callers.
import { writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { FolderSyncAPI, join, Kind, PolicyDecision, SyncAPI, TreeAPI, VoltAPI } from "voltmesh";
import * as Y from "yjs";
import { cpuSeconds, median, memoryMiB, timedMs } from "../stage.js";
import { folderOf } from "./folders.js";
import { output, voltmesh } from "./peers.js";
import { newWire } from "./wires.js";
import { type Contender, check, inFlight, type Workload } from "./workload.js";

const batchSize = 500;

const deleting =
  (full: number): Contender =>
  async (stage, size) => {
    const node = await stage.serve(["--challenge", "bench"]);
    const client = stage.client(node.owner);
    const { config } = await join({ client_name: "guest", volt: node.owner.volt }, { code: "bench" });
    const subject = { case: "identityDid", value: stage.client(config).identityId } as const;
    const api = client.service(VoltAPI);
    const create = async (name: string): Promise<string> =>
      (await api.saveResource({ create: true, resource: { name, kind: [Kind.folder] } })).resource?.id ?? "";

    async function sharedFiles(): Promise<string> {
      const resourceId = await create("folder");
      const action = { case: "content", value: Buffer.from("content") } as const;
      for (let first = 0; first < size(full); first += batchSize) {
        const length = Math.min(batchSize, size(full) - first);
        const changes = Array.from({ length }, (_, step) => ({ path: `file-${first + step}`, action }));
        await client.service(FolderSyncAPI).changeEntries({ resourceId, changes });
      }
      const files = await client.resources.children(resourceId);
      check(files.length === size(full), "the number of files");
      while (files.length > 0) {
        const changes = files.splice(0, batchSize).map(({ id }) => {
          const value = { resourceId: id, subject, access: "volt:resource-read", decision: PolicyDecision.PERMIT };
          return { change: { case: "share", value } as const };
        });
        await client.service(TreeAPI).applyChanges({ changes });
      }
      return resourceId;
    }

    return async () => {
      const resourceId = await sharedFiles();
      const before = cpuSeconds(node);
      let isDone = false;
      let wait = 0;
      const deletion = api.deleteResource({ resourceId, recursive: true }).finally(() => {
        isDone = true;
      });
      while (!isDone) wait = Math.max(wait, await timedMs(() => create("other")), await sleep(20, 0));
      await deletion;
      return { cpu: Math.max(0.01, cpuSeconds(node) - before), wait };
    };
  };

export const deletion: Workload = {
  peer: "With 2,000",
  rows: {
    cpu: { work: "Deleting 20,000 shared files: the node's processor time", unit: "s", must: 11, ceiling: true },
    wait: { work: "Another writer's longest wait", unit: "ms", must: 250, ceiling: true, absolute: true },
  },
  maxRounds: 3,
  ours: deleting(20_000),
  theirs: deleting(2000),
};

const renamingBeside =
  (subscribers: number): Contender =>
  async (stage, size) => {
    const { owner } = await stage.serve([]);
    const api = stage.client(owner).service(VoltAPI);
    const wire = await newWire(stage.client(owner));
    const connections = Array.from({ length: 5 }, () => stage.client(owner).wires);
    await inFlight(64, size(subscribers), async (index) => connections[index % connections.length]?.subscribe(wire));
    const { resource } = await api.saveResource({ create: true, resource: { name: "file", kind: [Kind.file] } });
    let renames = 0;
    const rename = (): Promise<unknown> =>
      api.saveResource({ resource: { id: resource?.id ?? "", name: `file ${renames++}` } });
    return async () => ({ ms: await median(size(201), () => timedMs(rename)) });
  };

export const rename: Workload = {
  peer: "With none",
  rows: { ms: { work: "A rename beside 10,000 idle subscribers", unit: "ms", must: 2, ceiling: true } },
  ours: renamingBeside(10_000),
  theirs: renamingBeside(0),
};

function documentOf(records: number): Y.Doc {
  const doc = new Y.Doc({ guid: "records" });
  doc.transact(() => {
    for (let count = 0; count < records; count++)
      doc.getMap("records").set(`record-${count}`, new Y.Map(Object.entries({ name: `name ${count}`, count })));
  });
  return doc;
}

/** Prints how much its peak memory has grown, in MiB. */
const yjsAlone = `
  const before = process.memoryUsage.rss();
  const Y = require("yjs");
  const doc = new Y.Doc();
  Y.applyUpdateV2(doc, require("node:fs").readFileSync(process.argv[1]));
  console.log(doc.getMap("records").get("record-7").get("count") === 7 && (process.resourceUsage().maxRSS * 1024 - before) / 2 ** 20);`;

export const documentMemory: Workload = {
  peer: "Yjs alone",
  rows: {
    memory: { work: "Memory to read one of a document's 250,000 records", unit: "MiB", must: 1.5, ceiling: true },
  },
  maxRounds: 3,

  async ours(stage, size) {
    let node = await stage.serve([]);
    const client = stage.client(node.owner);
    await client.service(SyncAPI).saveSynapse({ create: true, resource: { name: "synapse", alias: ["s"] } });
    await (await client.documents.sync("@s", documentOf(size(250_000)))).close();
    return async () => {
      node = await stage.restart(node);
      const before = memoryMiB(node, "VmRSS");
      const count = await stage.client(node.owner).documents.get("@s", "records", "$.records['record-7'].count");
      check(count === 7, "the value");
      return { memory: memoryMiB(node, "VmHWM") - before };
    };
  },

  async theirs(stage, size) {
    const path = stage.newPath();
    writeFileSync(path, Y.encodeStateAsUpdateV2(documentOf(size(250_000))));
    return async () => {
      const memory = Number(await output(process.execPath, "--eval", yjsAlone, path));
      check(memory > 0, "the value");
      return { memory };
    };
  },
};

export const smallFiles: Workload = {
  peer: "",
  rows: {
    cpu: {
      work: "`sync` of 20,000 small files: the node's processor time",
      unit: "s",
      must: 13.5,
      ceiling: true,
      absolute: true,
    },
    memory: { work: "Its peak memory", unit: "MiB", must: 178, ceiling: true, absolute: true },
  },
  maxRounds: 3,

  ours: async (stage, size) => async () => {
    const node = await stage.serve([]);
    const before = cpuSeconds(node);
    const { copied } = JSON.parse(
      await voltmesh(node, "--json", "sync", await folderOf(stage, size(20_000)), "folder"),
    );
    check(copied === size(20_000), "the files sent");
    return { cpu: cpuSeconds(node) - before, memory: memoryMiB(node, "VmHWM") };
  },
};
