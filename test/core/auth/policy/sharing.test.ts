import { randomBytes } from "node:crypto";
import { describe, expect, test } from "vitest";
import * as Y from "yjs";
import { FileAPI, Kind, SyncAPI, VoltAPI, WireAPI } from "../../../../src/client/index.js";
import {
  all,
  contentOf,
  create,
  createFile,
  createSynapse,
  createWire,
  MiB,
  refused,
  share,
} from "../../../support/calls.js";
import { reach, ways } from "../../../support/nodes.js";

async function furnish(client) {
  const folder = await create(client, "private", { kind: [Kind.folder], alias: ["private"] });
  const file = await createFile(client, "secret.txt", "secret", folder);
  return { folder, file, wire: await createWire(client, folder), synapse: await createSynapse(client, folder) };
}

/** Everything that one can try on someone else's things, by the least action that allows it. */
function attempts(client, { folder, file, wire, synapse }) {
  const [volt, files] = [client.service(VoltAPI), client.service(FileAPI)];
  const sync = async (readOnly) =>
    (await client.documents.sync(synapse, new Y.Doc({ guid: "doc" }), { readOnly })).close();
  const child = { create: true, createInParentId: folder, resource: { name: "child" } };
  return {
    read: [
      () => volt.getResource({ resourceId: file }),
      () => volt.getResource({ resourceId: "@private" }),
      () => volt.getResourceDescendants({ resourceId: folder }),
      () => contentOf(client, file),
      () => files.getFileContent({ resourceId: file }),
      () => client.wires.subscribe(wire),
      () => sync(true),
    ],
    write: [
      () => volt.saveResource({ resource: { id: file, description: "changed" } }),
      () => client.service(WireAPI).saveWire({ resource: { id: wire } }),
      () => client.service(SyncAPI).saveSynapse({ resource: { id: synapse } }),
      () => client.files.upload(file, Buffer.from("changed")),
      () => files.setFileContent({ resourceId: file }),
      async () => (await client.wires.publisher(wire)).close(),
      () => sync(false),
    ],
    create: [
      () => volt.saveResource(child),
      () => client.service(WireAPI).saveWire(child),
      () => client.service(SyncAPI).saveSynapse(child),
      () => client.service(SyncAPI).saveSyncDatabase(child),
    ],
    never: [
      () => share(client, folder, client, "read"),
      () => share(client, file, client, "write"),
      () => volt.getParameters({}),
    ],
    delete: [() => volt.deleteResource({ resourceId: file })],
  };
}

async function visibleTo(client) {
  const volt = client.service(VoltAPI);
  const lists = [
    (await volt.getResources({})).resource,
    (await volt.getResources({ name: ["*"] })).resource,
    (await volt.getResourceDescendants({ resourceId: client.nodeId, includeResourceId: true })).descendant,
  ].map((list) => list.map(({ name }) => name).sort());
  for (const list of lists) expect(list).toEqual(lists[0]);
  return lists[0];
}

describe.each(ways)("%s", (way) => {
  test.for([
    ["nothing", []],
    ["read", ["read"]],
    ["write", ["read", "write"]],
    ["create", ["create"]],
    ["delete", ["delete"]],
  ])("a guest who was given %s can do that and no more", async ([given, allowed]) => {
    const { guest } = await reach(way);
    const [alice, bob] = [await guest("alice"), await guest("bob")];
    const things = await furnish(alice);
    if (given !== "nothing") await share(alice, things.folder, bob, given);
    const shared = ["private", "secret.txt", "synapse", "wire"];
    expect(await visibleTo(bob)).toEqual(allowed.includes("read") ? ["bob", ...shared] : ["bob"]);
    for (const [action, tries] of Object.entries(attempts(bob, things))) {
      for (const attempt of tries)
        await (allowed.includes(action) ? attempt() : refused(attempt(), "PermissionDenied"));
    }
  });

  test("a share reaches down only if recursive, and a deny beats it", async () => {
    const { owner, guest } = await reach(way);
    const [bob, { folder, file }] = [await guest("bob"), await furnish(owner)];
    await share(owner, folder, bob, "tdx:resource-read", { recursive: false });
    expect(await visibleTo(bob)).toEqual(["bob", "private"]);
    await share(owner, folder, bob, "VOLT_ACCESS_READ");
    await share(owner, file, bob, "volt:resource-read", { deny: true });
    expect(await visibleTo(bob)).toEqual(["bob", "private", "synapse", "wire"]);
    await refused(share(owner, file, bob, "fly"), "InvalidArgument", "access.access");
  });

  test("taking a right away ends the streams that rest on it", async () => {
    const { owner, guest } = await reach(way);
    const [bob, { folder, file, wire, synapse }] = [await guest(), await furnish(owner)];
    await owner.files.upload(file, randomBytes(40 * MiB));
    await share(owner, folder, bob, "write");
    const download = bob.files.download(file)[Symbol.asyncIterator]();
    await download.next();
    const [subscription, publisher] = [await bob.wires.subscribe(wire), await bob.wires.publisher(wire)];
    const sync = await bob.documents.sync(synapse, new Y.Doc());

    await share(owner, folder, bob, "write", { deny: true });
    const rest = all({ [Symbol.asyncIterator]: () => download });
    await Promise.all(
      [rest, all(subscription), publisher.closed, sync.closed].map((end) => refused(end, "PermissionDenied")),
    );
  });

  test("deleting an identity ends its open streams", async () => {
    const { owner, guest } = await reach(way);
    const bob = await guest();
    const wire = await createWire(owner);
    await share(owner, wire, bob, "subscribe");
    const subscription = await bob.wires.subscribe(wire);
    await owner.service(VoltAPI).deleteResource({ resourceId: bob.identityId });
    await refused(all(subscription), "Unauthenticated", /session invalid$/);
  });
});

test("a privilege is the owner's to give, and only on the root", async () => {
  const { owner, guest, node } = await reach("direct");
  const bob = await guest();
  const privilege = { extra: "volt:get-parameters" };
  await refused(share(bob, bob.identityId, bob, "api-call", privilege), "PermissionDenied");
  await refused(share(owner, bob.identityId, bob, "api-call", privilege), "InvalidArgument", "root");
  await share(owner, owner.nodeId, bob, "api-call", privilege);
  const { parameters } = await bob.service(VoltAPI).getParameters({});
  expect(parameters).toMatchObject({
    id: node.volt.id,
    address: node.volt.address,
    approveOnChallenge: true,
    authenticateChallenge: "",
  });
});

test("a guest cannot raise itself by what it saves", async () => {
  const { owner, guest } = await reach("direct");
  const bob = await guest();
  await refused(create(bob, "fake", { kind: [Kind.identity] }), "InvalidArgument", "resource.kind");
  await refused(
    create(bob, "fake", { id: "did:volt:00000000-0000-4000-8000-000000000000" }),
    "InvalidArgument",
    "resource.id",
  );
  await refused(create(bob, "gift", { owner: owner.identityId }), "PermissionDenied", "resource.owner");
  await refused(create(bob, "top", { parent: bob.nodeId }), "PermissionDenied");
  await refused(create(bob, "disk", { store: "/etc" }), "PermissionDenied", "resource.store");
});

test("a deleted resource's shares do not come back with its id", async () => {
  const { owner, guest } = await reach("direct");
  const bob = await guest();
  await share(owner, await create(owner, "first", { id: "reused" }), bob, "read");
  await owner.service(VoltAPI).deleteResource({ resourceId: "reused" });
  await create(owner, "second", { id: "reused" });
  await refused(bob.service(VoltAPI).getResource({ resourceId: "reused" }), "PermissionDenied");
});

test("a right to write in a home does not reach the identity's name or aliases", async () => {
  const { guest } = await reach("direct");
  const [bob, other] = [await guest("bob"), await guest("other")];
  const save = (client, fields) =>
    client.service(VoltAPI).saveResource({ resource: { id: bob.identityId, ...fields } });
  await save(bob, { alias: ["bob"] });
  await share(bob, bob.identityId, other, "write");
  for (const fields of [{ alias: ["freed"] }, { name: "nobody" }])
    await refused(save(other, fields), "PermissionDenied", "name and aliases");
  await save(other, { description: "allowed" });
});
