// Unary calls, 64 at once on one connection. They come from h2load, so that the client takes little of the machine.

import { randomUUID } from "node:crypto";
import { create, type DescMethod, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import { join, Kind, LoginAPI, TreeAPI, VoltAPI, type VoltClient } from "voltmesh";
import type { Stage } from "../stage.js";
import { h2load, type Load } from "./h2load.js";
import { http2Caller } from "./http2-caller.js";
import { bareServer, etcdServer } from "./peers.js";
import { fieldsOf } from "./protobuf.js";
import { check, inFlight, perSecond, type Workload } from "./workload.js";

const batchSize = 100;
const description = "d".repeat(128);

/** A guest's way to call a node, so that each call is judged by the rules. */
async function guestOn(stage: Stage): Promise<{
  client: VoltClient;
  ca: string;
  loadOf<M extends DescMethod>(method: M, request: MessageInitShape<M["input"]>): Omit<Load, "count">;
}> {
  const { owner, address } = await stage.serve(["--challenge", "bench"]);
  const client = stage.client((await join({ client_name: "guest", volt: owner.volt }, { code: "bench" })).config);
  const { token } = await client.service(LoginAPI).createToken({});
  return {
    client,
    ca: owner.volt.ca_pem ?? "",
    loadOf: ({ parent, name, input }, request) => ({
      url: `https://${address}/${parent.typeName}/${name}`,
      token,
      body: toBinary(input, create(input, request)),
    }),
  };
}

async function newFolder(client: VoltClient): Promise<string> {
  return (
    (await client.service(VoltAPI).saveResource({ create: true, resource: { name: "folder", kind: [Kind.folder] } }))
      .resource?.id ?? ""
  );
}

export const reads: Workload = {
  peer: "Bare grpc-js echo",
  rows: { rate: { work: "`GetResource`, authenticated", unit: "/s", must: 0.75 } },
  async ours(stage, size) {
    const { client, loadOf } = await guestOn(stage);
    const method = VoltAPI.method.getResource;
    const request = { resourceId: await newFolder(client) };
    const { length } = toBinary(method.output, await client.service(VoltAPI).getResource(request));
    return async () => {
      const { rate, bytesEach } = await h2load(stage, { ...loadOf(method, request), count: size(40_000) });
      check(bytesEach === length, "the answers' size");
      return { rate };
    };
  },
  async theirs(stage, size) {
    const load = {
      url: `https://${(await bareServer(stage)).address}/bare/Echo`,
      body: Buffer.from(`\n$${randomUUID()}`),
    };
    return async () => {
      const { rate, bytesEach } = await h2load(stage, { ...load, count: size(40_000) });
      check(bytesEach === load.body.length, "the answers' size");
      return { rate };
    };
  },
};

export const writes: Workload = {
  peer: "etcd",
  rows: {
    single: { work: "Synced resource writes, one per call", unit: "/s", must: 0.4 },
    batched: { work: `The same, ${batchSize} per call`, unit: "/s", must: 0.25 },
  },
  async ours(stage, size) {
    const { client, loadOf } = await guestOn(stage);
    async function rateOf(each: number, count: number): Promise<number> {
      const save = { create: true, createInParentId: await newFolder(client), resource: { name: "item", description } };
      const changes = Array(each).fill({ change: { case: "save", value: save } });
      const load =
        each === 1
          ? loadOf(VoltAPI.method.saveResource, save)
          : { ...loadOf(TreeAPI.method.applyChanges, { changes }), width: 8 };
      const { rate } = await h2load(stage, { ...load, count });
      check(
        (await client.resources.children(save.createInParentId)).length === each * count,
        "the number of resources",
      );
      return each * rate;
    }
    return async () => ({ single: await rateOf(1, size(12_000)), batched: await rateOf(batchSize, size(200)) });
  },
  async theirs(stage, size) {
    const { base } = await etcdServer(stage);
    const put = (index: number): Uint8Array =>
      fieldsOf([1, Buffer.from(`item ${index}`)], [2, Buffer.from(description)]);
    const transaction = fieldsOf(
      ...Array.from({ length: batchSize }, (_, index): [number, Uint8Array] => [2, fieldsOf([2, put(index)])]),
    );
    async function revision(): Promise<number> {
      const answer = await fetch(`${base}/v3/kv/range`, { method: "POST", body: '{"key": "AA=="}' });
      return Number(((await answer.json()) as { header: { revision: string } }).header.revision);
    }
    async function rateOf(method: string, body: Uint8Array, count: number, width: number): Promise<number> {
      const before = await revision();
      const { rate } = await h2load(stage, { url: `${base}/etcdserverpb.KV/${method}`, body, count, width });
      check((await revision()) === before + count, "the revision");
      return rate;
    }
    return async () => ({
      single: await rateOf("Put", put(0), size(12_000), 64),
      batched: batchSize * (await rateOf("Txn", transaction, size(200), 8)),
    });
  },
};

/** h2load can only repeat one request, so both sides are called from Node.js, which takes more of the machine. */
export const secureWrites: Workload = {
  peer: "etcd with TLS, a login and new keys",
  rows: { rate: { work: "Synced writes, one per call, from Node.js", unit: "/s", must: 0 } },

  async ours(stage, size) {
    const { client, ca, loadOf } = await guestOn(stage);
    const count = size(12_000);
    return async () => {
      const createInParentId = await newFolder(client);
      const loadFor = (index: number): Omit<Load, "count"> =>
        loadOf(VoltAPI.method.saveResource, {
          create: true,
          createInParentId,
          resource: { name: `item ${index}`, description },
        });
      const { url, token = "" } = loadFor(0);
      const call = http2Caller(stage, new URL(url).origin, ca);
      const bodies = Array.from({ length: count }, (_, index) => loadFor(index).body);
      const { pathname } = new URL(url);
      const rate = await perSecond(count, () =>
        inFlight(64, count, (index) => call(pathname, bodies[index] as Uint8Array, { "volt-token": token })),
      );
      check((await client.resources.children(createInParentId)).length === count, "the number of resources");
      return { rate };
    };
  },

  async theirs(stage, size) {
    const { base, ca } = await etcdServer(stage, true);
    const call = http2Caller(stage, base, ca);
    const count = size(12_000);
    const texts = (...each: string[]): Uint8Array =>
      fieldsOf(...each.map((text, at): [number, Uint8Array] => [at + 1, Buffer.from(text)]));
    await call("/etcdserverpb.Auth/UserAdd", texts("root", "bench"));
    await call("/etcdserverpb.Auth/RoleAdd", texts("root"));
    await call("/etcdserverpb.Auth/UserGrantRole", texts("root", "root"));
    await call("/etcdserverpb.Auth/AuthEnable", texts());
    const token =
      /[A-Za-z]{16}\.\d+$/.exec(String(await call("/etcdserverpb.Auth/Authenticate", texts("root", "bench"))))?.[0] ??
      "";
    return async () => {
      const bodies = Array.from({ length: count }, () => texts(randomUUID(), description));
      const put = (index: number): Promise<unknown> =>
        call("/etcdserverpb.KV/Put", bodies[index] as Uint8Array, { token });
      return { rate: await perSecond(count, () => inFlight(64, count, put)) };
    };
  },
};
