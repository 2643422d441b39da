// What a guest makes in a shared folder is the guest's, until the folder's owner takes it over.
import { expect, test } from "vitest";
import { CopyResourceMode, Kind, TreeAPI, VoltAPI } from "../../../../src/client/index.js";
import {
  all,
  canRead,
  contentOf,
  create,
  createFile,
  createGroup,
  createWire,
  refused,
  setMember,
  share,
} from "../../../support/calls.js";
import { reach, ways } from "../../../support/nodes.js";

const reclaim = (client, resourceId, { identityId }, dryRun) =>
  client.service(TreeAPI).reclaim({ resourceId, identityDid: identityId, dryRun });

async function unshare(client, resourceId) {
  const api = client.service(VoltAPI);
  for (const { id } of (await api.getAccess({ resourceId })).access) await api.deleteAccess({ id });
}

test.for(ways)("%s, reclaiming ends each way that a guest has kept into a folder, and loses nothing", async (way) => {
  const { owner, guest } = await reach(way);
  const [alice, bob, friend] = await Promise.all(["alice", "bob", "friend"].map(guest));
  const folder = await create(alice, "shared", { kind: [Kind.folder] });
  for (const action of ["write", "create"]) await share(alice, folder, bob, action);
  const inner = await create(bob, "inner", { parent: folder, kind: [Kind.folder] });
  const file = await createFile(bob, "file", "text", inner);
  const wire = await createWire(bob, folder);
  const own = await create(bob, "at home");
  await share(bob, inner, bob, "write");
  await share(bob, inner, friend, "read");
  await share(bob, file, alice, "read", { deny: true });
  await bob
    .service(VoltAPI)
    .copyResource({ resourceId: file, toResourceId: bob.identityId, mode: CopyResourceMode.LINK });
  await unshare(alice, folder);
  const subscription = await bob.wires.subscribe(wire);

  await refused(reclaim(bob, folder, alice), "PermissionDenied");
  const { count, examples } = await reclaim(alice, folder, bob, true);
  expect([count, examples.map(({ name }) => name)]).toEqual([3, ["inner", "wire"]]);
  expect(await canRead(bob, file)).toBe(true);

  // The file is in Bob's home too, so it is not Alice's to take.
  expect((await reclaim(alice, folder, bob)).count).toBe(2);
  expect([await canRead(bob, file), await canRead(alice, file)]).toEqual([true, false]);
  expect((await reclaim(owner, owner.nodeId, bob)).count).toBe(1);
  await share(owner, file, alice, "read");
  await refused(all(subscription), "PermissionDenied");
  for (const id of [inner, file, wire])
    expect([await canRead(bob, id), await canRead(friend, id)]).toEqual([false, false]);
  expect(String(await contentOf(alice, file))).toBe("text");
  expect((await bob.resources.get(own)).owner).toBe(bob.identityId);
});

test("a group stands for its members, and a guest cannot take what the node's owner denies it", async () => {
  const { owner, guest } = await reach("direct");
  const [alice, bob] = await Promise.all(["alice", "bob"].map(guest));
  const staff = await createGroup(owner, "staff");
  await setMember(owner, staff, bob);
  const folder = await create(alice, "shared", { kind: [Kind.folder] });
  await share(alice, folder, staff, "create");
  const file = await create(bob, "file", { parent: folder });
  await share(owner, file, alice, "delete", { deny: true });
  await refused(reclaim(alice, folder, staff), "PermissionDenied", "you are denied");
  expect((await reclaim(owner, owner.nodeId, bob, true)).count).toBe(1);
  expect((await reclaim(owner, folder, staff)).count).toBe(1);
  expect((await owner.resources.get(file)).owner).toBe(alice.identityId);
});
