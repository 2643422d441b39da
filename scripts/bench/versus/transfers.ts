// A large file from and to memory: against bare grpc-js, and through a relay against `ssh -R`.
import { randomBytes, randomFillSync } from "node:crypto";
import { once } from "node:events";
import { VoltAPI, type VoltClient } from "voltmesh";
import { bareServer, reverseTunnel } from "./peers.js";
import { same, stockClient } from "./stock.js";
import { check, inFlight, MiB, perSecond, type Size, type Workload } from "./workload.js";

const fileMiB = 256;

/** Both ends hash the content, and the client compares. */
function movingWith(client: VoltClient, size: Size): () => Promise<Record<"up" | "down", number>> {
  const mebibytes = size(fileMiB);
  const file = { resourceId: client.identityId, filePath: "file" };
  const content = randomBytes(mebibytes * MiB);
  return async () => {
    // Or the node would have it already.
    randomFillSync(content, 0, 32);
    const up = await perSecond(mebibytes, () => client.files.upload(file, content));
    let bytes = 0;
    const down = await perSecond(mebibytes, async () => {
      for await (const { length } of client.files.download(file)) bytes += length;
    });
    check(bytes === content.length, "the download's size");
    return { up, down };
  };
}

export const file: Workload = {
  peer: "Bare grpc-js",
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
    return async () => ({ up: await perSecond(mebibytes, upload), down: await perSecond(mebibytes, download) });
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
  rows: {
    up: { work: "A large file through a relay, up", unit: "MiB/s", must: 0.5 },
    down: { work: "The same, down", unit: "MiB/s", must: 0.5 },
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
