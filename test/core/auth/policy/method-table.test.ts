// Walks every method that the node says it has, so a new one is covered without being listed here.

import { describe, expect, test } from "vitest";
import { defaultLimits } from "../../../../src/base/limits.js";
import { Code, join, SessionStatus, VoltAPI } from "../../../../src/client/index.js";
import { ServerReflection } from "../../../../src/gen/grpc/reflection/v1/reflection_pb.js";
import { Dispatcher } from "../../../../src/rpc/dispatcher.js";
import { unary } from "../../../../src/rpc/route.js";
import { drain } from "../../../support/calls.js";
import { clientFor, newNode, reach, ways } from "../../../support/nodes.js";
import { rawClient } from "../../../support/raw.js";
import { reflector } from "../../../support/reflection.js";

const forAnyone = [
  "Authenticate",
  "BeginOidcLogin",
  "BeginPasskeyLogin",
  "Check",
  "CheckCompatibility",
  "EnrolDevice",
  "GetLoginOptions",
  "Login",
  "OpenFleetSession",
  "ServerReflectionInfo",
  "ServerReflectionInfo",
  "Watch",
];

async function servicesOf(volt) {
  const stream = await rawClient(volt).service(ServerReflection).serverReflectionInfo();
  const reflection = reflector(stream);
  const services = [];
  for (const name of await reflection.services()) services.push((await reflection.describe(name)).getService(name));
  stream.cancel();
  return services;
}

async function callEmpty(api, { localName, methodKind }) {
  if (methodKind === "unary") return api[localName]({});
  if (methodKind === "server_streaming") {
    for await (const response of api[localName]({})) return response;
    return undefined;
  }
  const stream = await api[localName]();
  stream.post({});
  stream.end();
  return drain(stream);
}

/** The methods that do not turn this caller away as unidentified. */
async function openTo(client, volt, spared = []) {
  const open = [];
  for (const service of await servicesOf(volt)) {
    for (const method of service.methods.filter(({ name }) => !spared.includes(name))) {
      const outcome = await callEmpty(client.service(service), method).catch((error) => error);
      expect(outcome?.code, `${method.name} is declared, so it must exist`).not.toBe(Code.Unimplemented);
      if (outcome?.code !== Code.Unauthenticated) open.push(method.name);
    }
  }
  return open.sort();
}

describe.each(ways)("%s", (way) => {
  test("a pending, a deleted, a revoked and an unknown session reach only the public methods", async () => {
    const { node, volt, owner, guest } = await reach(way, { relay: "closed" });
    const pending = clientFor((await join({ volt })).config);
    const deleted = await guest();
    await owner.service(VoltAPI).deleteResource({ resourceId: deleted.identityId });
    const revoked = await guest();
    await owner
      .service(VoltAPI)
      .saveSession({ session: { id: revoked.config.credential.session_id, status: SessionStatus.REVOKED } });
    const unknown = clientFor({ volt, credential: { key: deleted.config.credential.key } });
    for (const client of [pending, deleted, revoked, unknown])
      expect(await openTo(client, node.volt)).toEqual(forAnyone);
    const everyMethod = (await servicesOf(node.volt)).flatMap(({ methods }) => methods.map(({ name }) => name));
    expect([...(await openTo(owner, node.volt, ["Shutdown"])), "Shutdown"].sort()).toEqual(everyMethod.sort());
  });
});

test.for([
  ["off", forAnyone],
  ["closed", forAnyone],
  // An open relay's Connect too refuses a stranger, unless it attaches under a key that it proves.
  ["open", [...forAnyone, "Invoke"].sort()],
])("with the relay %s, a caller with no credentials reaches only the public methods", async ([relay, expected]) => {
  const { volt } = await newNode({ relay });
  expect(await openTo(rawClient(volt), volt)).toEqual(expected);
});

test("a method that declares no access cannot be registered", () => {
  const route = unary(VoltAPI.method.getResource, {}, () => ({}));
  expect(() => new Dispatcher(undefined, undefined, defaultLimits).add([route])).toThrow("declares no access");
});
