import { expect, test, vi } from "vitest";
import { CopyResourceMode, Kind, PolicyDecision, TreeAPI, VoltAPI } from "../../../src/client/index.js";
import { Tree } from "../../../src/core/resources/tree.js";
import { checkFolder } from "../../../src/server/index.js";
import { canRead, create, createFile, createWire, refused, share } from "../../support/calls.js";
import { copyOf } from "../../support/folders.js";
import { clientFor, newNode, reach } from "../../support/nodes.js";
import { upTo } from "../../support/wires.js";

const count = 450;
const remove = (client, resourceId) => client.service(VoltAPI).deleteResource({ resourceId, recursive: true });
const named = async (client, name) => (await client.service(VoltAPI).getResources({ name: [name] })).resource;

/** Files with the ids "f0" and so on, each shared with the reader if there is one. */
async function largeFolder(client, reader) {
  const top = await create(client, "top", { kind: [Kind.folder] });
  const inner = await create(client, "inner", { kind: [Kind.folder], parent: top });
  const changes = upTo(count).flatMap((n) => {
    const resource = { id: `f${n}`, name: "item", kind: [Kind.file] };
    const subject = { case: "identityDid", value: reader?.identityId };
    const rule = { resourceId: resource.id, subject, access: "read", decision: PolicyDecision.PERMIT };
    return [
      { change: { case: "save", value: { create: true, createInParentId: n % 2 ? top : inner, resource } } },
      ...(reader ? [{ change: { case: "share", value: rule } }] : []),
    ];
  });
  await client.service(TreeAPI).applyChanges({ changes });
  return top;
}

/** Runs `act` once, from within the first call of one of the tree's methods that `when` accepts. */
function meddle({ onTestFinished }, method, when, act) {
  const real = Tree.prototype[method];
  const spy = vi.spyOn(Tree.prototype, method).mockImplementation(function (...args) {
    if (!when(...args)) return real.apply(this, args);
    spy.mockRestore();
    return act(() => real.apply(this, args));
  });
  onTestFinished(() => spy.mockRestore());
}

test("a large folder goes with its shares and wires, and what is linked elsewhere stays", async () => {
  const { node, owner, guest } = await reach("direct");
  const bob = await guest("bob");
  const top = await largeFolder(owner, bob);
  const [wire, kept] = [await createWire(owner, top), await createFile(owner, "kept", "content", top)];
  const link = { resourceId: kept, toResourceId: owner.identityId, mode: CopyResourceMode.LINK };
  await owner.service(VoltAPI).copyResource(link);

  await remove(owner, top);
  expect(await named(owner, "item")).toEqual([]);
  expect((await owner.resources.children(owner.identityId)).map(({ id }) => id)).toEqual([kept]);
  await refused(owner.resources.get(wire), "NotFound");
  await create(owner, "again", { id: "f7" });
  expect(await canRead(bob, "f7")).toBe(false);
  await node.close();
  expect((await checkFolder(node.dataDir)).faults).toEqual([]);
});

test("other writers go on meanwhile, but can put nothing into the folder and take nothing out", async (context) => {
  const { owner } = await reach("direct");
  const top = await largeFolder(owner);
  const api = owner.service(VoltAPI);
  let others: Promise<unknown[]> | undefined;
  meddle(
    context,
    "remove",
    () => true,
    (go) => {
      others = Promise.all([
        create(owner, "outside").then(() => canRead(owner, top)),
        refused(create(owner, "late", { parent: top }), "FailedPrecondition", "being deleted"),
        refused(
          api.moveResource({ resourceId: "f99", toResourceId: owner.identityId }),
          "FailedPrecondition",
          "being deleted",
        ),
      ]);
      return new Promise((resolve) => setTimeout(resolve, 200)).then(go);
    },
  );
  await remove(owner, top);
  expect((await others)[0], "the write was answered before the folder had gone").toBe(true);
  expect([await named(owner, "item"), await named(owner, "late")]).toEqual([[], []]);
});

test("a deletion that broke off is finished before the node serves again", async (context) => {
  const node = await newNode();
  const owner = clientFor(node.owner);
  const top = await largeFolder(owner);
  meddle(
    context,
    "remove",
    (_tx, { id }) => id === "f4",
    () => Promise.reject(new Error("the power has gone")),
  );
  await refused(remove(owner, top), "Internal");
  node.logs.length = 0;
  const left = (await named(owner, "item")).length;
  expect(left > 0 && left < count).toBe(true);
  await node.close();
  expect((await checkFolder(copyOf(node.dataDir))).faults).toEqual([]);

  const again = clientFor((await newNode({ dataDir: node.dataDir })).owner);
  expect([await named(again, "item"), await named(again, "top"), await named(again, "inner")]).toEqual([[], [], []]);
  await create(again, "child", { parent: await create(again, "top", { id: top }) });
});

test.for(["a deny", "a resource that may not be deleted"])(
  "%s that comes while it is planned stops it",
  async (what, context) => {
    const { owner, guest } = await reach("direct");
    const bob = await guest("bob");
    const top = await largeFolder(owner);
    const guarded = await create(owner, "guarded");
    for (const action of ["read", "delete"]) await share(owner, top, bob, action);
    await share(owner, guarded, bob, "delete", { deny: true });
    const change = () =>
      what === "a deny"
        ? share(owner, "f1", bob, "delete", { deny: true })
        : owner.service(VoltAPI).moveResource({ resourceId: guarded, toResourceId: top });
    // By then the top folder's own children have been listed and judged.
    meddle(
      context,
      "children",
      (_reader, id) => id === "f1",
      async function* (go) {
        await change();
        yield* go();
      },
    );
    await refused(remove(bob, top), "PermissionDenied");
    expect(await named(owner, "item")).toHaveLength(count);
  },
);
