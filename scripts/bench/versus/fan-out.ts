// One wire to 50 of grpc-js's own clients, which leave each message encoded.
import { once } from "node:events";
import { create, toBinary } from "@bufbuild/protobuf";
import { Metadata } from "@grpc/grpc-js";
import { LoginAPI, SubscribeWireRequestSchema, WireAPI } from "voltmesh";
import type { Stage } from "../stage.js";
import { bareServer } from "./peers.js";
import { same, stockClient } from "./stock.js";
import { Counter, newWire, numbered } from "./wires.js";
import { perSecond, type Size, type Workload } from "./workload.js";

const subscribers = 50;
/** A field's tag and length. */
const prefixBytes = 3;

/** Subscribes, and gives the round. The first answer on each stream only confirms it. */
async function roundOf(
  stage: Stage,
  size: Size,
  server: Record<"address" | "ca" | "path" | "token", string> & { readonly first: Uint8Array },
  publish: (count: number) => Promise<unknown>,
): Promise<() => Promise<Record<string, number>>> {
  const counters = Array.from({ length: subscribers }, () => new Counter());
  const count = size(10_000);
  const metadata = new Metadata();
  metadata.set("volt-token", server.token);
  for (const counter of counters) {
    const call = stockClient(stage, server).makeBidiStreamRequest(server.path, same, same, metadata);
    call.write(Buffer.from(server.first));
    await once(call, "data");
    call.on("data", (message: Buffer) => counter.take(message, prefixBytes));
    stage.onClose(() => call.on("error", () => {}).cancel());
  }
  const deliver = (): Promise<unknown> =>
    Promise.all([...counters.map((counter) => counter.expect(count)), publish(count)]);
  return async () => ({ rate: await perSecond(subscribers * count, deliver) });
}

export const fanOut: Workload = {
  peer: "Bare grpc-js",
  rows: { rate: { work: "Live wire to 50 stock gRPC subscribers", unit: "/s", must: 0.7 } },
  async ours(stage, size) {
    const { owner, address } = await stage.serve([]);
    const client = stage.client(owner);
    const wire = await newWire(client);
    const { token } = await client.service(LoginAPI).createToken({});
    const request = create(SubscribeWireRequestSchema, { payload: { case: "wireId", value: wire }, confirm: true });
    const server = { address, token, ca: owner.volt.ca_pem, path: `/${WireAPI.typeName}/SubscribeWire` };
    const publisher = await client.wires.publisher(wire);
    return roundOf(stage, size, { ...server, first: toBinary(SubscribeWireRequestSchema, request) }, async (count) => {
      for (let number = 0; number < count; number++) await publisher.publish(numbered(number));
    });
  },
  async theirs(stage, size) {
    const server = await bareServer(stage);
    const client = stockClient(stage, server);
    const publish = (count: number): Promise<unknown> =>
      new Promise((resolve) => client.makeUnaryRequest("/bare/Publish", same, same, Buffer.from(`${count}`), resolve));
    return roundOf(stage, size, { ...server, path: "/bare/Subscribe", token: "none", first: Buffer.alloc(0) }, publish);
  },
};
