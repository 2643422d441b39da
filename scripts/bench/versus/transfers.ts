// A large file: in memory against bare grpc-js, through a relay against `ssh -R`, and on disk against rsync.

import { randomBytes, randomFillSync } from "node:crypto";
import { once } from "node:events";
import { open, rm } from "node:fs/promises";
import { setFlagsFromString } from "node:v8";
import { VoltAPI, type VoltClient } from "voltmesh";
import type { Stage } from "../stage.js";
import { bareServer, output, reverseTunnel, rsyncOverSsh, voltmesh } from "./peers.js";
import { same, stockClient } from "./stock.js";
import { type Contender, check, inFlight, MiB, perSecond, type Size, transferred, type Workload } from "./workload.js";

const fileMiB = 256;
const diskFileMiB = 1024;
const minRounds = 9;

// For both sides' clients. By chance, V8 otherwise gives some processes one full collection after another.
setFlagsFromString("--heap-growing-percent=1000");

/** Both ends hash the content, and the client compares. */
function movingWith(client: VoltClient, size: Size): () => Promise<Record<string, number>> {
  const mebibytes = size(fileMiB);
  const file = { resourceId: client.identityId, filePath: "file" };
  const content = randomBytes(mebibytes * MiB);
  return async () => {
    // Or the node would have it already.
    randomFillSync(content, 0, 32);
    const up = await transferred("up", mebibytes, () => client.files.upload(file, content));
    let bytes = 0;
    const down = await transferred("down", mebibytes, async () => {
      for await (const { length } of client.files.download(file)) bytes += length;
    });
    check(bytes === content.length, "the download's size");
    return { ...up, ...down };
  };
}

export const file: Workload = {
  peer: "Bare grpc-js",
  minRounds,
  rows: {
    up: { work: "A large file, up", unit: "MiB/s", must: 0.7 },
    down: { work: "A large file, down", unit: "MiB/s", must: 0.7 },
  },
  ours: async (stage, size) => movingWith(stage.client((await stage.serve([])).owner), size),
  async theirs(stage, size) {
    const client = stockClient(stage, await bareServer(stage));
    const mebibytes = size(fileMiB);
    const content = randomBytes(mebibytes * MiB);
    async function upload(): Promise<void> {
      let answered = (_bytes: number): void => {};
      const answer = new Promise<number>((resolve) => {
        answered = resolve;
      });
      const call = client.makeClientStreamRequest("/bare/Upload", same, same, (_error, bytes) =>
        answered(Number(bytes)),
      );
      for (let at = 0; at < content.length; at += MiB)
        if (!call.write(content.subarray(at, at + MiB))) await once(call, "drain");
      call.end();
      check((await answer) === content.length, "the upload's size");
    }
    async function download(): Promise<void> {
      let bytes = 0;
      for await (const block of client.makeServerStreamRequest(
        "/bare/Download",
        same,
        same,
        Buffer.from(`${mebibytes}`),
      ))
        bytes += (block as Buffer).length;
      check(bytes === content.length, "the download's size");
    }
    return async () => ({
      ...(await transferred("up", mebibytes, upload)),
      ...(await transferred("down", mebibytes, download)),
    });
  },
};

function callingWith(client: VoltClient, size: Size): () => Promise<Record<string, number>> {
  const move = movingWith(client, size);
  const api = client.service(VoltAPI);
  const count = size(15_000);
  const call = async (): Promise<void> =>
    check((await api.getResource({ resourceId: client.nodeId })).resource?.id === client.nodeId, "a resource");
  return async () => ({ ...(await move()), calls: await perSecond(count, () => inFlight(64, count, call)) });
}

export const relayed: Workload = {
  peer: "`ssh -R`",
  minRounds,
  rows: {
    up: { work: "A large file through a relay, up", unit: "MiB/s", must: 0.8 },
    down: { work: "The same, down", unit: "MiB/s", must: 0.8 },
    calls: { work: "Small calls through a relay", unit: "/s", must: 0.5 },
  },
  async ours(stage, size) {
    const { owner, address } = await stage.serve(["--relay-open"]);
    const relay = { id: owner.volt.id, ca_pem: owner.volt.ca_pem, address };
    return callingWith(stage.client((await stage.serve([], [relay])).owner, { address: "", relay }), size);
  },
  async theirs(stage, size) {
    const { owner, address } = await stage.serve([]);
    return callingWith(stage.client(owner, { address: await reverseTunnel(stage, address) }), size);
  },
};

type Copier = Record<"put" | "get" | "remove", (path: string) => Promise<unknown>>;

/** Each round has new content, and neither end has an earlier copy to build on. */
function betweenDisks(start: (stage: Stage) => Promise<Copier>): Contender {
  return async (stage, size) => {
    const { put, get, remove } = await start(stage);
    const mebibytes = size(diskFileMiB);
    const sent = stage.newPath();
    const fetched = stage.newPath();
    const handle = await open(sent, "w");
    stage.onClose(() => handle.close());
    for (let written = 0; written < mebibytes; written++) await handle.write(randomBytes(MiB));
    return async () => {
      await handle.write(randomBytes(32), 0, 32, 0);
      await handle.sync();
      const up = await transferred("put", mebibytes, () => put(sent));
      const down = await transferred("get", mebibytes, () => get(fetched));
      await output("cmp", sent, fetched);
      await Promise.all([rm(fetched), remove(sent)]);
      return { ...up, ...down };
    };
  };
}

export const diskFile: Workload = {
  peer: "rsync over ssh",
  rows: {
    put: { work: "`put` of 1 GiB, disk to disk", unit: "MiB/s", must: 1 },
    get: { work: "`get` of it", unit: "MiB/s", must: 1 },
  },
  ours: betweenDisks(async (stage) => {
    const node = await stage.serve([]);
    return {
      put: (path) => voltmesh(node, "put", path, "--name", "file"),
      get: (path) => voltmesh(node, "get", "file", path),
      remove: () => voltmesh(node, "rm", "file"),
    };
  }),
  theirs: betweenDisks(async (stage) => {
    const { rsync, login } = await rsyncOverSsh(stage);
    const there = stage.newPath();
    return {
      put: (path) => rsync(path, `${login}:${there}`),
      get: (path) => rsync(`${login}:${there}`, path),
      remove: () => rm(there),
    };
  }),
};
