import { expect, test } from "vitest";
import * as Y from "yjs";
import { CopyResourceMode, Kind, TreeAPI, VoltAPI } from "../../../src/client/index.js";
import { canRead, contentOf, create, createFile, createSynapse, refused, share } from "../../support/calls.js";
import { reach } from "../../support/nodes.js";

const copy = (client, resourceId, toResourceId, fields) =>
  client.service(VoltAPI).copyResource({ resourceId, toResourceId, recursive: true, ...fields });
const link = (client, resourceId, to) => copy(client, resourceId, to, { mode: CopyResourceMode.LINK });
const move = (client, resourceId, toResourceId) => client.service(VoltAPI).moveResource({ resourceId, toResourceId });

async function pagesOf(list, request, between = async () => {}) {
  const pages = [];
  let pageToken = "";
  do {
    const page = await list({ ...request, pageToken });
    pages.push((page.resource ?? page.descendant).map(({ name }) => name));
    pageToken = page.nextPageToken;
    await between();
  } while (pageToken);
  return pages;
}

test("a copy has the content, the documents and the inner links, and neither aliases nor shares", async () => {
  const { owner, guest } = await reach("direct");
  const [bob, carol] = [await guest("bob"), await guest("carol")];
  const top = await create(owner, "top", { alias: ["top"] });
  const [file, synapse] = [await createFile(owner, "file", "content", top), await createSynapse(owner, top)];
  await link(owner, file, await create(owner, "sub", { parent: top }));
  const doc = new Y.Doc({ guid: "doc" });
  doc.getText().insert(0, "text");
  await (await owner.documents.sync(synapse, doc)).close();
  for (const reader of [bob, carol]) await share(owner, top, reader, "read");

  const { resource } = await copy(bob, top, bob.identityId);
  await owner.service(VoltAPI).deleteResource({ resourceId: top, recursive: true });
  expect([resource.owner, resource.alias, await canRead(carol, resource.id)]).toEqual([bob.identityId, [], false]);
  expect(await bob.resources.idOf("top/sub/file")).toBe(await bob.resources.idOf("top/file"));
  expect(String(await contentOf(bob, await bob.resources.idOf("top/file")))).toBe("content");
  const again = new Y.Doc({ guid: "doc" });
  await bob.documents.sync(await bob.resources.idOf("top/synapse"), again);
  expect(again.getText().toString()).toBe("text");
});

test("a copy is whole or is refused, and a copy into itself ends", async () => {
  const { owner, guest } = await reach("direct", { limits: { maxCopyResources: 4 } });
  const [bob, top] = [await guest(), await create(owner, "top")];
  const [hidden, synapse] = [await create(owner, "hidden", { parent: top }), await createSynapse(owner, top)];
  await share(owner, top, bob, "read");
  await share(owner, hidden, bob, "read", { deny: true });
  await share(owner, synapse, bob, "database-read", { deny: true, extra: "volt:resource-sync-document-id|secret" });
  for (const id of [top, synapse])
    await refused(copy(bob, id, bob.identityId), "PermissionDenied", "would not be whole");
  await refused(copy(owner, bob.identityId, top), "InvalidArgument", "an identity");
  expect(await bob.resources.children(bob.identityId)).toEqual([]);

  await copy(owner, top, hidden);
  await owner.resources.get("top/hidden/top/hidden");
  await refused(copy(owner, top, hidden), "ResourceExhausted", "maxCopyResources");
});

test("linking or moving never gives the mover more", async () => {
  const { owner, guest } = await reach("direct");
  const bob = await guest();
  const [shared, wider, fenced] = await Promise.all(["shared", "wider", "fenced"].map((name) => create(owner, name)));
  const [file, sub] = [await create(owner, "file", { parent: shared }), await create(owner, "sub", { parent: shared })];
  for (const action of ["read", "create", "delete"])
    for (const folder of [shared, wider, fenced]) await share(owner, folder, bob, action);
  await share(owner, wider, bob, "write");

  for (const place of [link, move]) {
    await refused(place(bob, file, bob.identityId), "PermissionDenied", "could then share it");
    await refused(
      place(bob, file, await create(bob, "mine", { parent: shared })),
      "PermissionDenied",
      "could then share it",
    );
    await refused(place(bob, file, wider), "PermissionDenied", "would give someone more");
  }
  await move(bob, file, sub);

  const own = await create(bob, "own", { parent: fenced });
  const secret = await create(owner, "secret", { parent: own });
  await share(owner, fenced, bob, "read", { deny: true });
  await refused(move(bob, own, bob.identityId), "PermissionDenied", "denies you a right");
  await link(owner, secret, shared);
  await refused(
    bob.service(VoltAPI).deleteResource({ resourceId: secret, parentId: own }),
    "PermissionDenied",
    "denies someone",
  );
  await refused(
    bob.service(VoltAPI).deleteResource({ resourceId: own, recursive: true }),
    "PermissionDenied",
    "denies someone",
  );
  expect(await canRead(bob, secret)).toBe(false);
});

test("racing moves make no cycle, and a racing deletion no orphan", async () => {
  const { owner } = await reach("direct");
  const api = owner.service(VoltAPI);
  for (let round = 0; round < 20; round++) {
    const [a, b] = await Promise.all([create(owner, "a"), create(owner, "b")]);
    const outcomes = await Promise.allSettled([move(owner, a, b), move(owner, b, a)]);
    expect(outcomes.map(({ status }) => status).sort()).toEqual(["fulfilled", "rejected"]);
    await Promise.allSettled([
      create(owner, "c", { parent: a }),
      api.deleteResource({ resourceId: a, recursive: true }),
      create(owner, "d", { parent: a }),
    ]);
  }
  const reached = (await api.getResourceDescendants({ resourceId: owner.nodeId })).descendant;
  expect((await api.getResources({})).resource).toHaveLength(reached.length + 1);
});

test("a move cannot push what is below it past the depth limit", async () => {
  const { owner } = await reach("direct", { limits: { maxAncestors: 3 } });
  const [a, b] = [await create(owner, "a"), await create(owner, "b")];
  await create(owner, "inner", { parent: a });
  await refused(move(owner, a, b), "ResourceExhausted", "maxAncestors");
  await owner.resources.get("a/inner");
});

test("pages hold each resource once, while the list changes too", async () => {
  const { owner } = await reach("direct");
  const api = owner.service(VoltAPI);
  const top = await create(owner, "top");
  for (const name of ["a", "b", "c"]) {
    const parent = await create(owner, name, { parent: top, kind: ["x", "xx"] });
    await create(owner, `${name}1`, { parent, kind: ["x"] });
  }
  const walk = { resourceId: top, includeResourceId: true };
  expect(await pagesOf(api.getResourceDescendants, { ...walk, pageSize: 3 })).toEqual([
    ["top", "a", "a1"],
    ["b", "b1", "c"],
    ["c1"],
  ]);
  expect((await pagesOf(api.getResourceDescendants, { ...walk, pageSize: 1 })).flat()).toEqual([
    "top",
    "a",
    "a1",
    "b",
    "b1",
    "c",
    "c1",
  ]);
  expect(await pagesOf(api.getResourceDescendants, { resourceId: top, parentId: top, pageSize: 2 })).toEqual([
    ["a", "b"],
    ["c"],
  ]);
  expect(
    (await pagesOf(api.getResources, { kind: ["x*"], pageSize: 2, limit: 5 })).map(({ length }) => length),
  ).toEqual([2, 2, 1]);

  const during = await pagesOf(api.getResources, { name: ["a*", "b*", "c*"], pageSize: 2 }, () => create(owner, "a"));
  expect(during.flat()).toEqual(["a", "a1", "b", "b1", "c", "c1"]);
  const { nextPageToken } = await api.getResourceDescendants({ ...walk, pageSize: 2 });
  await refused(
    api.getResourceDescendants({ resourceId: owner.nodeId, pageSize: 2, pageToken: nextPageToken }),
    "InvalidArgument",
    "page_token",
  );
  await refused(api.getResources({ pageToken: "nonsense" }), "InvalidArgument", "page_token");
});

test("a list too long for one answer says to use pages, which stay under what the official client takes", async () => {
  const { owner } = await reach("direct", { limits: { maxListBytes: 4_000_000 } });
  for (let count = 0; count < 5; count++) await create(owner, "big", { description: "x".repeat(1_000_000) });
  await refused(owner.service(VoltAPI).getResources({ name: ["big"] }), "ResourceExhausted", "set page_size");
  expect(
    (await pagesOf(owner.service(VoltAPI).getResources, { name: ["big"], pageSize: 100 })).map(({ length }) => length),
  ).toEqual([3, 2]);
});

test("a batch makes all its changes or none", async () => {
  const { owner, guest } = await reach("direct", { limits: { maxBatchChanges: 6 } });
  const bob = await guest();
  const change = (kind, value) => ({ change: { case: kind, value } });
  const folder = (id, createInParentId) =>
    change("save", { create: true, createInParentId, resource: { id, name: id, kind: [Kind.folder] } });
  const changes = [
    folder("a"),
    folder("b", "a"),
    change("copy", { resourceId: "b", toResourceId: "a" }),
    change("move", { resourceId: "b", toResourceId: owner.identityId }),
    change("share", {
      resourceId: "b",
      subject: { case: "identityDid", value: bob.identityId },
      access: "read",
      decision: 2,
    }),
  ];
  const apply = (list) => owner.service(TreeAPI).applyChanges({ changes: list });
  await refused(
    apply([...changes, change("delete", { resourceId: "a" })]),
    "FailedPrecondition",
    /^changes\[5\]: "a" is not empty/,
  );
  await refused(apply([...changes, ...changes]), "ResourceExhausted", "maxBatchChanges");
  expect(await owner.resources.children(owner.identityId)).toEqual([]);
  expect((await apply(changes)).resources.map(({ name }) => name)).toEqual(["a", "b", "b", "b", ""]);
  expect(await canRead(bob, "b")).toBe(true);
});

test("a batch cannot double what it copies without end", async () => {
  const { owner } = await reach("direct", { limits: { maxCopyBytes: 100_000 } });
  const id = await create(owner, "x", { description: "x".repeat(10_000) });
  const changes = Array(14).fill({
    change: { case: "copy", value: { resourceId: id, toResourceId: id, recursive: true } },
  });
  await refused(owner.service(TreeAPI).applyChanges({ changes }), "ResourceExhausted", /changes\[3\].*maxCopyBytes/);
});

test("a search finds a resource with very many kinds once, and its patterns are limited", async () => {
  const { owner } = await reach("direct");
  const kind = Array.from({ length: 4000 }, (_, index) => `k:${index}`);
  await create(owner, "many", { kind });
  const find = (patterns) => owner.service(VoltAPI).getResources({ kind: patterns });
  expect(
    (await find([...kind.slice(0, 990), ...Array(30).fill("k:*"), `${"*".repeat(200_000)}z`])).resource,
  ).toHaveLength(1);
  await refused(find(Array(33).fill("*")), "ResourceExhausted", "maxSearchPatterns");
});
