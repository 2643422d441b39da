// What a node costs when it is large, and when it is idle.
import { randomInt } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { Kind, TreeAPI, VoltAPI } from "voltmesh";
import { median, memoryMiB, timedMs } from "../stage.js";
import { output } from "./peers.js";
import { type Contender, check, inFlight, type Workload } from "./workload.js";

const perFolder = 100;

/** A node with folders of 100 resources. Each round starts it anew, so nothing is in its own cache. */
const holding =
  (resources: number): Contender =>
  async (stage, size) => {
    let node = await stage.serve([]);
    const folders = size(resources / perFolder);
    const tree = stage.client(node.owner).service(TreeAPI);
    const save = (resource: object, createInParentId = "") =>
      ({ change: { case: "save", value: { create: true, createInParentId, resource } } }) as const;
    await inFlight(8, folders, (folder) => {
      const id = `folder-${folder}`;
      const items = Array.from({ length: perFolder }, (_, item) =>
        save({ id: `item-${folder}-${item}`, name: `name-${folder}-${item}` }, id),
      );
      return tree.applyChanges({ changes: [save({ id, name: id, kind: [Kind.folder] }), ...items] });
    });
    const anyItem = (): string => `${randomInt(folders)}-${randomInt(perFolder)}`;
    return async () => {
      node = await stage.restart(node);
      const api = stage.client(node.owner).service(VoltAPI);
      const time = (work: () => Promise<boolean>): Promise<number> =>
        median(size(601), () => timedMs(async () => check(await work(), "what was found")));
      return {
        start: node.startedMs,
        get: await time(
          async () => (await api.getResource({ resourceId: `item-${anyItem()}` })).resource !== undefined,
        ),
        list: await time(
          async () =>
            (await api.getResourceDescendants({ resourceId: `folder-${randomInt(folders)}`, depth: 1 })).descendant
              .length === perFolder,
        ),
        search: await time(async () => (await api.getResources({ name: [`name-${anyItem()}`] })).resource.length === 1),
      };
    };
  };

const flat = { unit: "ms", must: 1.5, ceiling: true };

export const growth: Workload = {
  peer: "With 10,000",
  rows: {
    get: { work: "With 1,000,000 resources, a get", ...flat },
    list: { work: "A listing of 100", ...flat, must: 1.3 },
    search: { work: "A search by name", ...flat },
    start: { work: "A start", ...flat },
  },
  ours: holding(1_000_000),
  theirs: holding(10_000),
};

const commandMs = (runs: number, ...args: string[]): Promise<number> =>
  median(runs, () => timedMs(() => output(process.execPath, ...args)));

export const footprint: Workload = {
  peer: "Empty Node.js",
  rows: {
    memory: { work: "An idle node's resident memory", unit: "MiB", must: 120, ceiling: true, absolute: true },
    command: { work: "`voltmesh ls`", unit: "ms", must: 5, ceiling: true },
  },
  async ours(stage, size) {
    const node = await stage.serve([]);
    const ls = ["dist/cli/bin.js", "ls", "/", "-c", `${node.dataDir}/owner.json`];
    check((await output(process.execPath, ...ls)).includes("owner"), "the listing");
    return async () => ({ memory: memoryMiB(node, "VmRSS"), command: await commandMs(size(11), ...ls) });
  },
  async theirs(stage, size) {
    const child = stage.launch(process.execPath, ["--eval", "setInterval(() => {}, 1000)"]);
    await sleep(200);
    return async () => ({ memory: memoryMiB({ child }, "VmRSS"), command: await commandMs(size(11), "--eval", "") });
  },
};
