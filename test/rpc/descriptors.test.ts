import { execFileSync } from "node:child_process";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { createFileRegistry, fromBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { expect, test } from "vitest";
import * as literals from "../../node_modules/@tdxvolt/volt-client-grpc/src/volt-proto-literals.js";
import { tempDir } from "../support/nodes.js";

const firstExtension = 1000;

function compile(directory) {
  const buf = "node_modules/@bufbuild/buf/bin/buf";
  const image = execFileSync(process.execPath, [buf, "build", directory, "--exclude-source-info", "-o", "-"]);
  return createFileRegistry(fromBinary(FileDescriptorSetSchema, image));
}

function officialApi() {
  const directory = tempDir();
  for (const [name, text] of Object.entries(literals).filter(([, value]) => typeof value === "string")) {
    const path = join(directory, ...text.match(/^package (.+);/m)[1].split("."), `${name}.proto`);
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, text);
  }
  return compile(directory);
}

/** All that decides the bytes, the JSON, or the objects that a client builds. */
function shapeOf(type) {
  if (type.kind === "enum") return type.values.map(({ name, number }) => `${name} = ${number}`).sort();
  return type.fields
    .filter(({ number }) => number < firstExtension)
    .map(({ name, number, proto, oneof }) =>
      [number, name, proto.label, proto.type, proto.typeName, oneof?.name].join(" "),
    )
    .sort();
}

const methodShape = (method) => method && [method.methodKind, method.input.typeName, method.output.typeName];

/** In the published reference, and not in the client. */
const referenceOnly = {
  methods: ["VoltAPI.CreateVerifiableCredentialSession", "VoltAPI.GetIdentityToken", "SyncAPI.GetDocumentJSON"],
  fields: {
    CanAccessResourceResponse: "3 issuer_id",
    GetAccessRequest: "3 issuer_id",
    RequestAccessResponse: "4 issuer_id",
    SetSynapseDocumentMetadataRequest: "1 database_id",
    WatchSynapsePathStart: "1 database_id",
  },
};

test("each message, enum and method is the official client's, apart from the reference's and fields from 1000 up", () => {
  const official = officialApi();
  const ours = [...compile("proto")].filter(({ typeName }) => typeName.startsWith("tdx."));
  expect(ours.length).toBeGreaterThan(150);
  const additions = [];
  for (const type of ours) {
    const theirs = official.get(type.typeName);
    if (!theirs) additions.push(type.name);
    else if (type.kind !== "service") {
      const shared = shapeOf(type).filter((field) => !field.startsWith(`${referenceOnly.fields[type.name]} `));
      expect(shared, type.typeName).toEqual(shapeOf(theirs));
    } else {
      for (const method of type.methods.filter(({ name }) => !referenceOnly.methods.includes(`${type.name}.${name}`))) {
        expect(methodShape(method), method.name).toEqual(methodShape(theirs.method[method.localName]));
      }
    }
  }
  const theirMessages = referenceOnly.methods
    .map((name) => name.split(".")[1])
    .flatMap((name) => [`${name}Request`, `${name}Response`]);
  const extensions = [
    "ByteRange",
    "KeepVersion",
    "ConnectPool",
    "ConnectReceipt",
    "ConnectRoute",
    "ContentDigest",
    "FileQuota",
    "RelayQuota",
  ];
  expect(additions.sort()).toEqual([...extensions, ...theirMessages].sort());
});

test("the compatibility table has each method of the official client, and calls only those missing that are", () => {
  const methodsOf = (registry) => [...registry].flatMap((type) => (type.kind === "service" ? type.methods : []));
  const served = new Set(methodsOf(compile("proto")).map(({ parent, name }) => `${parent.name}.${name}`));
  const listed = {};
  for (const section of readFileSync("docs/compatibility.md", "utf8").split(/^### /m)) {
    for (const [, names, state] of section.matchAll(/^\| (`.*?) \| (\w+) \|/gm)) {
      for (const [, name] of names.matchAll(/`(\w+)`/g))
        listed[`${section.split("\n")[0]}.${name}`] = state !== "Missing";
    }
  }
  const names = methodsOf(officialApi()).map(({ parent, name }) => `${parent.name}.${name}`);
  const all = [...names, ...referenceOnly.methods];
  expect(listed).toEqual(Object.fromEntries(all.map((name) => [name, served.has(name)])));
});
