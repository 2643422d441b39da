import { execFileSync } from "node:child_process";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { createFileRegistry, fromBinary } from "@bufbuild/protobuf";
import { nestedTypes } from "@bufbuild/protobuf/reflect";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { expect, test } from "vitest";
import { compileProtos } from "../../../src/apps/cli/services/proto-files.js";
import { refused } from "../../support/calls.js";
import { folderWith } from "../../support/files.js";

const registryOf = (bytes) => createFileRegistry(fromBinary(FileDescriptorSetSchema, bytes));
const byBuf = (folder) =>
  registryOf(execFileSync(process.execPath, ["node_modules/@bufbuild/buf/bin/buf", "build", folder, "-o", "-"]));

function shapeOf(type) {
  if (type.kind === "enum") return type.values.map(({ name, number }) => [name, number]);
  if (type.kind === "service")
    return type.methods.map(({ name, methodKind, input, output }) => [
      name,
      methodKind,
      input.typeName,
      output.typeName,
    ]);
  return type.fields.map(
    ({ proto: { name, number, type, label, typeName }, jsonName, presence, packed, oneof, fieldKind, mapKey }) =>
      [name, number, type, label, typeName, jsonName, presence, packed, oneof?.name, fieldKind, mapKey].join(),
  );
}

const sample = {
  "api/main.proto": `syntax = "proto3"; package shop.v1;
    import "api/types.proto"; import "google/protobuf/empty.proto"; import "google/protobuf/timestamp.proto";
    import "google/protobuf/descriptor.proto"; import "google/protobuf/struct.proto";
    extend google.protobuf.MethodOptions { string note = 50000; }
    service Shop { rpc Get(google.protobuf.Empty) returns (stream Item) { option (note) = "x"; } rpc Put(stream Item.Part) returns (.Old); }
    message Item {
      message Part { enum Size { option allow_alias = true; SMALL = 0; TINY = 0; } Size size = 1; }
      optional int64 in_stock = 1; map<string, Part> parts_by_name = 2; map<int32, bytes> raw = 3;
      oneof price { double euros = 4; google.protobuf.Value other = 5 [json_name = "else"]; }
      repeated sint32 marks = 6 [packed = false]; google.protobuf.Timestamp made_at_2 = 7; Old old = 8;
    }`,
  "api/types.proto": `syntax = "proto2"; message Old { required string id = 1; repeated int32 n = 2; optional group Extra = 3 { optional bool on = 4; } }`,
};

test.for(["a sample", "the node's own"])("--proto compiles %s as buf does", async (which) => {
  const folder = which === "a sample" ? folderWith(sample) : "proto";
  const names = readdirSync(folder, { recursive: true }).filter((name) => name.endsWith(".proto"));
  const ours = registryOf(
    await compileProtos(
      names.map((name) => join(folder, name)),
      [folder],
    ),
  );
  const theirs = byBuf(folder);
  const types = names
    .flatMap((name) => [...nestedTypes(theirs.getFile(name))])
    .filter(({ kind }) => kind !== "extension");
  expect(types.length).toBeGreaterThan(5);
  for (const type of types) expect(shapeOf(ours.get(type.typeName)), type.typeName).toEqual(shapeOf(type));
});

test("a missing import, an unknown type and bad syntax each name their file", async () => {
  const folder = folderWith({
    "a.proto": 'import "b.proto";',
    "c.proto": "message C { optional D d = 1; }",
    "e.proto": "message {",
  });
  await refused(compileProtos(["a.proto"], [folder]), "NotFound", /"b.proto".*--import-path/);
  await refused(compileProtos([join(folder, "c.proto")], []), "InvalidArgument", /c.proto.*'D'/);
  await refused(compileProtos([join(folder, "e.proto")], []), "InvalidArgument", /e.proto.*line 1/);
});
