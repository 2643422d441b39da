import { execFileSync } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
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

test("each message, enum and method is the official client's, apart from fields from 1000 up", () => {
  const official = officialApi();
  const ours = [...compile("proto")].filter(({ typeName }) => typeName.startsWith("tdx."));
  expect(ours.length).toBeGreaterThan(90);
  const additions = [];
  for (const type of ours) {
    const theirs = official.get(type.typeName);
    if (!theirs) additions.push(type.name);
    else if (type.kind !== "service") expect(shapeOf(type), type.typeName).toEqual(shapeOf(theirs));
    else {
      for (const method of type.methods)
        expect(methodShape(method), method.name).toEqual(methodShape(theirs.method[method.localName]));
    }
  }
  expect(additions).toEqual(["ContentDigest"]);
});
