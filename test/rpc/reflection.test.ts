import { describe, expect, test } from "vitest";
import { Health, HealthCheckResponse_ServingStatus as Serving } from "../../src/gen/grpc/health/v1/health_pb.js";
import { ServerReflection } from "../../src/gen/grpc/reflection/v1/reflection_pb.js";
import { ServerReflection as AlphaReflection } from "../../src/gen/grpc/reflection/v1alpha/reflection_pb.js";
import { refused } from "../support/calls.js";
import { reflector } from "../support/reflection.js";
import { everyWay, reachBy } from "../support/relays.js";

describe.each(everyWay)("%s", (way) => {
  test.for([ServerReflection, AlphaReflection])("$typeName describes every service and type", async (service) => {
    const {
      ask,
      services,
      describe: describeSymbol,
    } = reflector(await (await reachBy(way)).owner.service(service).serverReflectionInfo());
    const names = await services();
    expect(names).toHaveLength(30);
    const types = new Set();
    for (const name of names) for (const { typeName } of await describeSymbol(name)) types.add(typeName);
    for (const typeName of types) expect((await describeSymbol(typeName)).get(typeName)).toBeDefined();
    expect(await ask("fileContainingSymbol", "no.such.Thing")).toMatchObject({ errorCode: 5 });
  });

  test("health reports serving, and then that the node is stopping", async () => {
    const { owner, node } = await reachBy(way);
    const health = owner.service(Health);
    expect((await health.check({ service: "tdx.volt_api.volt.v1.FileAPI" })).status).toBe(Serving.SERVING);
    await refused(health.check({ service: "other" }), "NotFound");
    const watch = health.watch({})[Symbol.asyncIterator]();
    expect((await watch.next()).value.status).toBe(Serving.SERVING);
    await node.close();
    expect((await watch.next()).value.status).toBe(Serving.NOT_SERVING);
    await refused(watch.next(), "Unavailable", "the node is stopping");
  });
});
