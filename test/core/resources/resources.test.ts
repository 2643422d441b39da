import { expect, test } from "vitest";
import { AttributeDataType, Kind, VoltAPI } from "../../../src/client/index.js";
import { create, refused } from "../../support/calls.js";
import { reach } from "../../support/nodes.js";

async function stage(limits) {
  const { owner } = await reach("direct", { limits });
  return { owner, api: owner.service(VoltAPI) };
}
const attribute = (attributeId, field, ...values) => ({
  attributeId,
  value: values.map((value) => ({ value: { case: field, value } })),
});
const names = (resources) => resources.map(({ name }) => name).sort();

test("a resource comes back as it was saved, with every type of attribute", async () => {
  const { owner, api } = await stage();
  const given = [
    attribute("text", "string", "a", ""),
    attribute("big", "integer", -(2n ** 63n)),
    attribute("real", "real", Number.NaN, -0, 0.1),
    attribute("flag", "boolean", false),
  ];
  const id = await create(owner, "cafe\u0301", {
    description: "d",
    kind: ["app:thing"],
    alias: ["thing"],
    attribute: given,
  });
  const { resource } = await api.getResource({ resourceId: "@thing" });
  expect(resource).toMatchObject({
    id,
    name: "cafe\u0301",
    description: "d",
    kind: ["app:thing"],
    owner: owner.identityId,
    version: 1n,
    attribute: given,
  });
  expect((await owner.resources.get("caf\u00e9")).id).toBe(id);
});

test("a save with only some fields keeps the rest, and a whole resource replaces them", async () => {
  const { owner, api } = await stage();
  const id = await create(owner, "a", {
    description: "d",
    kind: ["k"],
    alias: ["x"],
    attribute: [attribute("one", "integer", 1n)],
  });
  const patched = (
    await api.saveResource({ resource: { id, name: "b", attribute: [attribute("two", "integer", 2n)] } })
  ).resource;
  expect(patched).toMatchObject({
    name: "b",
    description: "d",
    alias: ["x"],
    attribute: [{ attributeId: "one" }, { attributeId: "two" }],
  });

  const whole = { ...patched, description: "", alias: [], attribute: [] };
  expect((await api.saveResource({ resource: whole, purgeAttributes: true })).resource).toMatchObject({
    description: "",
    alias: [],
    attribute: [],
  });
  await refused(api.saveResource({ resource: whole }), "Aborted", "resource.version");
  await refused(api.getResource({ resourceId: "@x" }), "NotFound");
});

test("of racing saves, one gets an alias or a unique name", async () => {
  const { owner, api } = await stage();
  const saves = [
    (index) => create(owner, `r${index}`, { alias: ["only"] }),
    () => api.saveResource({ create: true, uniqueName: true, resource: { name: "only" } }),
  ];
  for (const save of saves) {
    const outcomes = await Promise.allSettled(Array.from({ length: 20 }, (_, index) => save(index)));
    expect(outcomes.filter(({ status }) => status === "fulfilled")).toHaveLength(1);
  }
  expect(await owner.resources.children(owner.identityId)).toHaveLength(2);
});

test("bad input is refused by field and rule, and changes nothing", async () => {
  const { owner, api } = await stage({ maxResourceTerms: 4, maxResourceBytes: 2000, maxSearchTerms: 2 });
  for (const [name, fields, code, text] of [
    ["", {}, "InvalidArgument", "resource.name must not be empty"],
    ["a\0b", {}, "InvalidArgument", "resource.name must not contain a NUL"],
    ["é".repeat(513), {}, "InvalidArgument", "maxNameBytes"],
    ["a", { alias: ["@@a"] }, "InvalidArgument", "resource.alias"],
    ["a", { parent: "nowhere" }, "NotFound", "create_in_parent_id"],
    ["a", { child: [{ name: "b" }] }, "InvalidArgument", "resource.child"],
    [
      "a",
      { attribute: [{ ...attribute("n", "string", "1"), dataType: AttributeDataType.INTEGER }] },
      "InvalidArgument",
      "data_type INTEGER",
    ],
    ["a", { kind: ["1", "2", "3", "4", "5"] }, "ResourceExhausted", "maxResourceTerms"],
    ["a", { description: "x".repeat(2000) }, "ResourceExhausted", "maxResourceBytes"],
  ]) {
    await refused(create(owner, name, fields), code, text);
  }
  await refused(api.saveResource({ create: true }), "InvalidArgument", "resource is required");
  await refused(api.getResource({}), "InvalidArgument", "resource_id is required");
  await refused(api.getResources({ name: ["a", "b", "c"] }), "ResourceExhausted", "maxSearchTerms");
  expect(await owner.resources.children(owner.identityId)).toEqual([]);
});

test("the tree's depth is limited", async () => {
  const { owner } = await stage({ maxAncestors: 3 });
  const parent = await create(owner, "b", { parent: await create(owner, "a") });
  await refused(create(owner, "c", { parent }), "ResourceExhausted", "maxAncestors");
});

test("lists follow their filters, with * as the only wildcard", async () => {
  const { owner, api } = await stage();
  const top = await create(owner, "top", { kind: [Kind.folder] });
  const sub = await create(owner, "sub", { parent: top, kind: [Kind.folder] });
  await create(owner, "a.txt", { parent: top, kind: ["tdx:file"], attribute: [attribute("size", "integer", 1n)] });
  await create(owner, "b.txt", {
    parent: sub,
    kind: [Kind.file],
    alias: ["bee"],
    attribute: [attribute("size", "integer", 2n)],
  });
  await create(owner, "a%txt", { parent: sub });

  const search = async (request) => names((await api.getResources(request)).resource);
  expect(await search({ name: ["a.txt"] })).toEqual(["a.txt"]);
  expect(await search({ name: ["a*", "*.txt"] })).toEqual(["a%txt", "a.txt", "b.txt"]);
  expect(await search({ kind: [Kind.file], parentId: [top] })).toEqual(["a.txt"]);
  expect(await search({ alias: ["b*"], name: ["sub"], combineTermsExclusive: true })).toEqual(["b.txt", "sub"]);
  expect(
    await search({ attribute: [{ attributeId: "size", value: { value: { case: "integer", value: 2n } } }] }),
  ).toEqual(["b.txt"]);
  expect(await search({ name: ["*txt"], limit: 2 })).toHaveLength(2);

  const below = async (request) =>
    names((await api.getResourceDescendants({ resourceId: top, ...request })).descendant);
  expect(await below({})).toEqual(["a%txt", "a.txt", "b.txt", "sub"]);
  expect(await below({ depth: 1, includeResourceId: true })).toEqual(["a.txt", "sub", "top"]);
  expect(await below({ descendantKind: [Kind.file] })).toEqual(["a.txt", "b.txt"]);
  expect(await below({ name: "b*" })).toEqual(["b.txt"]);
});

test("a folder with children goes only with recursive, and the root and the owner never", async () => {
  const { owner, api } = await stage();
  const top = await create(owner, "top");
  await create(owner, "leaf", { parent: await create(owner, "sub", { parent: top }), alias: ["leaf"] });
  await refused(api.deleteResource({ resourceId: top }), "FailedPrecondition", "recursive");
  for (const resourceId of [owner.nodeId, owner.identityId])
    await refused(api.deleteResource({ resourceId, recursive: true }), "InvalidArgument");
  await owner.resources.get("top/sub/leaf");
  await api.deleteResource({ resourceId: top, recursive: true });
  expect((await api.getResources({})).resource).toHaveLength(2);
  await create(owner, "again", { alias: ["leaf"] });
});
