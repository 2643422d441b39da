// What programs can be written against, beside the proto files that `buf breaking` guards.
import { readFileSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { makeProgram } from "../../src/apps/cli/program.js";
import { defaultLimits } from "../../src/base/limits.js";
import { privileges } from "../../src/base/privileges.js";
import { methodPath } from "../../src/rpc/route.js";
import { pageNames } from "../../src/server/http/pages/pages.js";
import { methodTable } from "../support/methods.js";
import { clientFor, newNode } from "../support/nodes.js";
import { readJson } from "../support/processes.js";

const path = "test/upgrades/interface.txt";

function* commandsIn(command, words) {
  yield `command ${words}`;
  for (const alias of command.aliases()) yield `command ${words} is also ${alias}`;
  // A command that needs more than it did breaks its callers too.
  yield `command ${words} needs ${command.registeredArguments.filter(({ required }) => required).length + command.options.filter(({ mandatory }) => mandatory).length}`;
  for (const index of command.registeredArguments.keys()) yield `command ${words} takes argument ${index + 1}`;
  for (const { short, long, required } of command.options)
    for (const flag of [short, long].filter(Boolean)) yield `flag ${words} ${flag}${required ? " VALUE" : ""}`;
  for (const inner of command.commands) yield* commandsIn(inner, `${words} ${inner.name()}`);
}

function membersOf(object) {
  if (object === Object.prototype) return [];
  return [...Object.getOwnPropertyNames(object), ...membersOf(Object.getPrototypeOf(object))].filter(
    (name) => name !== "constructor",
  );
}

async function present() {
  const lines = [...commandsIn(makeProgram(), "voltmesh")];
  for (const [name, file] of Object.entries(readJson("package.json").exports)) {
    lines.push(`entry ${name}`);
    // The generated messages and enums are buf's to guard.
    const exported = file.endsWith(".js") ? Object.keys(await import(/* @vite-ignore */ `../../${file}`)) : [];
    lines.push(...exported.filter((each) => !/Schema$|^file_/.test(each)).map((each) => `export ${name} ${each}`));
  }
  const { logs: _, dataDir: __, ...node } = await newNode();
  const client = clientFor(node.owner);
  lines.push(...Object.keys(node).map((name) => `member node.${name}`));
  lines.push(
    ...membersOf(client)
      .filter((name) => name !== "config")
      .map((name) => `member client.${name}`),
  );
  for (const part of ["resources", "files", "wires", "documents", "secrets"])
    lines.push(...membersOf(Object.getPrototypeOf(client[part])).map((name) => `member client.${part}.${name}`));
  lines.push(...(await methodTable()).map(({ method }) => `method ${methodPath(method)}`));
  lines.push(...pageNames.map((name) => `page /${name}`), ...Object.keys(defaultLimits).map((name) => `limit ${name}`));
  return [...lines, ...privileges.map((name) => `privilege ${name}`)];
}

test("every command, flag, export, method, page, limit and privilege of a release is still there", async () => {
  const [now, released] = [await present(), readFileSync(path, "utf8").split("\n").filter(Boolean)];
  expect(released.filter((line) => !now.includes(line))).toEqual([]);
  // It only ever grows.
  if (process.env.VOLTMESH_RECORD) writeFileSync(path, `${[...new Set(now)].sort().join("\n")}\n`);
  else
    expect(
      now.filter((line) => !released.includes(line)),
      "run `npm run record -- interface`",
    ).toEqual([]);
});
