import { describe, expect, test } from "vitest";
import {
  ConnectAuthRequestType,
  ConnectResourceEvent,
  join,
  SessionStatus,
  TreeAPI,
  VoltAPI,
} from "../../../src/client/index.js";
import { all, create, drain, refused, setSession, share } from "../../support/calls.js";
import { clientFor, reach, ways } from "../../support/nodes.js";

/** Returns a function that gives the events since its last call, in words. It learns that they are all there by a marker. */
async function listen(client, hello = {}) {
  const marker = await create(client, "marker");
  const events = (await client.connect({ subscribeResourceEvents: true, ...hello }))[Symbol.asyncIterator]();
  return async () => {
    await client.service(VoltAPI).saveResource({ resource: { id: marker } });
    const lines = [];
    for (;;) {
      const { event, resource, requestType, session } = (await events.next()).value.value;
      if (resource?.id === marker) return lines;
      lines.push(
        resource
          ? `${ConnectResourceEvent[event]} ${resource.name}`
          : `${ConnectAuthRequestType[requestType]} ${session.identityName} ${SessionStatus[session.status]}`,
      );
    }
  };
}

describe.each(ways)("%s", (way) => {
  test("resource events tell a caller of what it may read, and of nothing else", async () => {
    const { owner, guest } = await reach(way);
    const [bob, api] = [await guest(), owner.service(VoltAPI)];
    const [shared, hidden] = [await create(owner, "shared"), await create(owner, "hidden")];
    await share(owner, shared, bob, "read");
    const heard = await listen(bob);

    const [file, denied] = [
      await create(owner, "file", { parent: shared }),
      await create(owner, "denied", { parent: hidden }),
    ];
    expect(await heard()).toEqual(["CREATE file", "CREATE_CHILD shared"]);
    await share(owner, denied, bob, "read", { deny: true });
    await api.moveResource({ resourceId: denied, toResourceId: shared });
    await api.deleteResource({ resourceId: denied });
    await api.saveResource({ resource: { id: file, version: 99n } }).catch(() => {});
    expect(await heard()).toEqual([]);
    await api.moveResource({ resourceId: file, toResourceId: hidden });
    await api.saveResource({ resource: { id: file, name: "renamed" } });
    expect(await heard()).toEqual(["DELETE file", "DELETE_CHILD shared"]);
    await api.moveResource({ resourceId: file, toResourceId: shared });
    await api.deleteResource({ resourceId: shared, recursive: true });
    expect(await heard()).toEqual(["UPDATE renamed", "CREATE_CHILD shared", "DELETE renamed", "DELETE shared"]);
  });

  test("a connection ends with a goodbye: its own, or the node's with the reason", async () => {
    const { owner, node } = await reach(way);
    const [first, second] = [await owner.connect({}), await owner.connect({})];
    first.close();
    expect(await all(first)).toEqual([]);
    await node.close();
    await refused(all(second), "Unavailable", "the node is stopping");
  });
});

test("a list narrows the events, and an identity's comings and goings are updates", async () => {
  const { owner, guest } = await reach("direct");
  const heard = await listen(owner, { resourceEventList: [ConnectResourceEvent.UPDATE] });
  const bob = await guest("bob");
  const status = async () => (await owner.resources.get("/bob")).onlineStatus;
  const before = await status();
  const connection = await bob.connect({});
  const during = await status();
  connection.close();
  await all(connection);
  expect([before, during, await status(), await heard()]).toEqual([2, 1, 2, ["UPDATE bob", "UPDATE bob"]]);
});

test("authentication events go to the owner, and to a guest only about itself", async () => {
  const { owner, guest, volt } = await reach("direct");
  const hello = { subscribeAuthRequests: true, resourceEventList: [ConnectResourceEvent.UPDATE] };
  const bobHeard = await listen(await guest("bob"), hello);
  const heard = await listen(owner, hello);
  const { config } = await join({ volt, client_name: "new" });
  await join(config);
  await setSession(owner, config, "LIVE");
  await owner.service(VoltAPI).deleteResource({ resourceId: config.credential.identity_did });
  expect(await heard()).toEqual(["NEW_SESSION new PENDING", "UPDATE_SESSION new LIVE", "DELETE_SESSION new LIVE"]);
  expect(await bobHeard()).toEqual([]);
});

test("a subscriber that stops reading is ended with an error, and holds up no writer", async () => {
  const { owner, node } = await reach("direct", { limits: { maxEventBacklogBytes: 2_000_000 } });
  const stream = await clientFor(node.owner).service(VoltAPI).connect();
  stream.post({ payload: { case: "hello", value: { subscribeResourceEvents: true } } });
  await stream.read();
  for (let count = 0; count < 60; count++) await create(owner, "big", { description: "x".repeat(500_000) });
  await refused(drain(stream), "ResourceExhausted", "maxEventBacklogBytes");
});

test("an identity's connections are limited, and a stranger on an open relay gets no events", async () => {
  const { owner, volt } = await reach("direct", { relay: "open", limits: { maxConnectionsPerIdentity: 1 } });
  await owner.connect({});
  await refused(owner.connect({}), "ResourceExhausted", "maxConnectionsPerIdentity");
  const stranger = clientFor((await join({ volt })).config);
  await refused(stranger.connect({ subscribeResourceEvents: true }), "Unauthenticated");
});

test("an event shows nothing that a batch wrote before the subscriber could read it", async () => {
  const { owner, guest } = await reach("direct");
  const [bob, id] = [await guest(), await create(owner, "private")];
  const heard = await listen(bob, { resourceEventList: [ConnectResourceEvent.UPDATE] });
  const rename = (name) => ({ change: { case: "save", value: { resource: { id, name } } } });
  const move = { change: { case: "move", value: { resourceId: id, toResourceId: bob.identityId } } };
  await owner.service(TreeAPI).applyChanges({ changes: [rename("secret"), rename("public"), move] });
  expect(new Set(await heard())).toEqual(new Set(["UPDATE public"]));
});
