// Each call takes a kind of resource for the same thing, and an option that would do nothing is refused.
import * as utility from "@tdxvolt/volt-utility";
import { expect, test } from "vitest";
import { Code, FileAPI, FolderAPI, Kind, VoltAPI } from "../../../src/client/index.js";
import { create, createSynapse, refused } from "../../support/calls.js";
import { reach } from "../../support/nodes.js";
import { officialClient } from "../../support/official.js";

const works = (promise) =>
  promise.then(
    () => true,
    (error) => ([Code.FailedPrecondition, Code.InvalidArgument].includes(error.code) ? false : Promise.reject(error)),
  );

test("what a listing shows as neither file nor folder takes no content and no children, and no sync deletes it", async () => {
  const { owner } = await reach("direct");
  const onlyTheNodes = [Kind.root, Kind.identity, Kind.group];
  const kinds = [...Object.values(Kind).filter((kind) => !onlyTheNodes.includes(kind)), "tdx:service", "app:own"];
  const disagreements = [];
  for (const kind of kinds) {
    const fresh = (name = "thing") => create(owner, name, { kind: [kind] });
    const { file } = await owner.service(FileAPI).getFile({ resourceId: await fresh() });
    const takesContent = await works(owner.files.upload(await fresh(), Buffer.from("x")));
    const takesChildren = await works(
      owner.files.upload({ resourceId: await fresh(), filePath: "a" }, Buffer.from("x")),
    );
    const clientAgrees = takesChildren === (await works(owner.resources.folderId(await fresh())));
    await fresh(kind);
    const isDeleted = await works(
      owner.service(FolderAPI).deleteEntry({ resourceId: owner.identityId, filePath: kind }),
    );
    const isRight = file.isSpecial
      ? !takesContent && !takesChildren && !isDeleted
      : takesContent !== file.isDirectory && (takesChildren || !file.isDirectory);
    if (!isRight || !clientAgrees) disagreements.push(kind);
  }
  expect(disagreements).toEqual([]);
  for (const kind of [Kind.httpForwarder, Kind.synapseConnection, Kind.synapse])
    await refused(
      owner.files.upload(await create(owner, "x", { kind: [kind] }), Buffer.from("x")),
      "FailedPrecondition",
    );
});

test("a synapse is also a folder, but DeleteEntry does not take it for an empty one", async () => {
  const { owner } = await reach("direct");
  const resourceId = await createSynapse(owner);
  await owner.documents.set(resourceId, "doc", "$.m.kept", true);
  const address = { resourceId: owner.identityId, filePath: "synapse" };
  await refused(owner.service(FolderAPI).deleteEntry(address), "InvalidArgument", "DeleteResource");
});

test("the official utility's options are honoured, or refused by name", async () => {
  const { node, owner } = await reach("direct");
  const client = await officialClient(node.owner);
  const options = {
    auditRead: "volt:db-read-audit",
    auditWrite: "volt:db-write-audit",
  };
  for (const make of [utility.createWire, utility.createDatabase, utility.createSynapse]) {
    // A database honours these, and for a synapse the package itself drops them.
    for (const [option, attribute] of make === utility.createWire ? Object.entries(options) : [])
      await expect(make(client, { name: "refused", kind: [], persist: true, [option]: true })).rejects.toThrow(
        attribute,
      );
    await make(client, { name: "plain", kind: [], persist: true, encrypted: false });
    await make(client, { name: "encrypted", kind: [], persist: true, encrypted: true });
  }
  const forwarder = { name: "refused", kind: [], domain: "shop.example", host: "127.0.0.1", port: 80 };
  await expect(utility.createHttpForwarder(client, forwarder)).rejects.toThrow("SaveHttpForwarder");
  expect((await owner.service(VoltAPI).getResources({ name: ["refused"] })).resource).toEqual([]);

  const attribute = [{ attributeId: "volt:db-encrypted", value: { value: { case: "boolean", value: true } } }];
  const { resource: flagged } = await owner.service(VoltAPI).getResources({ attribute });
  expect(flagged.map(({ name }) => name)).toEqual(["encrypted", "encrypted", "encrypted"]);
  for (const [name, value] of [
    ["volt:db-encrypted", "true"],
    ["tdx:db-encrypted", "true"],
    ["volt:db-encrypted", "1"],
  ])
    await refused(
      create(owner, "folder", { attribute: [{ attributeId: name, value: [{ value: { case: "string", value } }] }] }),
      "Unimplemented",
      name,
    );
});
