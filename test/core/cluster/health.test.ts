import { createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcWebTransport } from "@connectrpc/connect-node";
import { expect, test, vi } from "vitest";
import { MeshAPI, VoltAPI } from "../../../src/client/index.js";
import { Pool } from "../../../src/core/cluster/pool.js";
import { Health, HealthCheckResponse_ServingStatus as Status } from "../../../src/gen/grpc/health/v1/health_pb.js";
import { ask } from "../../support/http.js";
import { natsFor } from "../../support/nats.js";
import { membersOn } from "../../support/pools.js";

/** The health service by gRPC, Connect and gRPC-Web. */
function healthOf({ api, volt }) {
  const options = { baseUrl: volt.http_address, httpVersion: "1.1" };
  const transports = [createConnectTransport(options), createGrpcWebTransport(options)];
  return [api.service(Health), ...transports.map((transport) => createClient(Health, transport))];
}

const checked = (member, service = "") =>
  Promise.all(healthOf(member).map(async (health) => Status[(await health.check({ service })).status]));

/** What each watch has been told so far. */
function watched(member) {
  return healthOf(member).map((health) => {
    const seen = [];
    void (async () => {
      for await (const { status } of health.watch({})) seen.push(Status[status]);
    })().catch(() => {});
    return seen;
  });
}

const onEach = (value) => [value, value, value];

test("a drained member is NOT_SERVING to checks and watches on each transport, and the others serve", async (context) => {
  const [a, b] = await membersOn(await natsFor(context, 1), 2);
  const before = watched(a);
  await expect.poll(() => before).toEqual(onEach(["SERVING"]));
  await a.api.service(MeshAPI).drainMember({});
  expect(await checked(a)).toEqual(onEach("NOT_SERVING"));
  expect(await checked(a, VoltAPI.typeName)).toEqual(onEach("NOT_SERVING"));
  expect(await checked(b)).toEqual(onEach("SERVING"));
  const after = watched(a);
  await expect.poll(() => before).toEqual(onEach(["SERVING", "NOT_SERVING"]));
  await expect.poll(() => after).toEqual(onEach(["NOT_SERVING"]));
  expect((await ask(a.volt.http_address, "/healthz")).status).toBe(503);
});

test("a node is NOT_SERVING from the start of its stop, while its ports are still open", async (context) => {
  const [member] = await membersOn(await natsFor(context, 1), 1);
  const seen = watched(member);
  await expect.poll(() => seen).toEqual(onEach(["SERVING"]));
  // Its goodbye to the pool takes as long as the test wants.
  let goOn = () => {};
  const leaving = vi.spyOn(Pool.prototype, "leave").mockReturnValue(new Promise((resolve) => (goOn = resolve)));
  const closed = member.close();
  try {
    expect(await checked(member)).toEqual(onEach("NOT_SERVING"));
    expect(await ask(member.volt.http_address, "/healthz")).toMatchObject({
      status: 503,
      json: { status: "stopping" },
    });
    await expect.poll(() => seen).toEqual(onEach(["SERVING", "NOT_SERVING"]));
  } finally {
    goOn();
    await closed;
    leaving.mockRestore();
  }
});
