import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { examples } from "../../../src/apps/cli/examples.js";
import { makeProgram } from "../../../src/apps/cli/program.js";
import { join as joinNode } from "../../../src/client/index.js";
import { createFile, MiB } from "../../support/calls.js";
import { folderWith, link } from "../../support/files.js";
import { hostileNames } from "../../support/http.js";
import { clientFor, newNode, tempDir } from "../../support/nodes.js";
import { needProgram } from "../../support/outside.js";
import { ownerOf, person } from "../../support/people.js";
import { entry, run } from "../../support/processes.js";

const below = (command) => [command, ...command.commands.flatMap(below)];
const env = { NODE: process.execPath, ENTRY: entry };

test("each command's help has an example", () => {
  const lacking = below(makeProgram()).filter((command) => {
    let help = "";
    command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp();
    return !/\nExamples?:\n {2}voltmesh /.test(help);
  });
  expect(lacking.map((command) => command.name())).toEqual(["__complete"]);
});

test("each example is a command that parses", async () => {
  const faults = [];
  for (const example of examples) {
    const program = makeProgram();
    for (const command of below(program)) {
      command.exitOverride().configureOutput({ writeErr() {} });
      if (command.commands.length === 0) command.action(() => {});
    }
    await program
      .parseAsync(
        example.match(/(?:'[^']*'|[^ '])+/g).map((word) => word.replaceAll("'", "")),
        { from: "user" },
      )
      .catch(({ message }) => faults.push(`${example}: ${message}`));
  }
  expect(faults).toEqual([]);
});

test("a typo gets a suggestion", async () => {
  const typos = { stauts: "status", "wire craete a": "create", "put a --recursve": "--recursive" };
  for (const [typed, meant] of Object.entries(typos))
    expect(await person().run(typed.split(" "))).toMatchObject({
      status: 1,
      stderr: expect.stringContaining(`Did you mean ${meant}?`),
    });
});

test("bash completes commands, flags and choices", async (context) => {
  const script = `voltmesh() { "$NODE" "$ENTRY" "$@"; }; eval "$(voltmesh completion bash)"
    try() { COMP_WORDS=(voltmesh "$@"); COMP_CWORD=$#; _voltmesh; echo "\${COMPREPLY[*]}"; }
    try unsh; try wire re; try -c a.json serve --http-b; try completion ""; try put READ`;
  expect((await run(needProgram(context, "bash"), ["-c", script], { env })).stdout).toBe(
    "unshare\nread rewind\n--http-behind-proxy\nbash zsh fish\n\n",
  );
});

test("zsh and fish complete too", async (context) => {
  // These two stand in for zsh's line editor.
  const zsh = `voltmesh() { $NODE $ENTRY "$@" }; compdef() { }; compadd() { echo \${(P)2} }; eval "$(voltmesh completion zsh)"
    words=(voltmesh wire re); CURRENT=3; _voltmesh`;
  const fish = `function voltmesh; $NODE $ENTRY $argv; end; voltmesh completion fish | source; complete -C "voltmesh wire re"`;
  const options = { env: { ...env, HOME: tempDir() }, cwd: tempDir() };
  expect((await run(needProgram(context, "zsh"), ["-fc", zsh], options)).stdout).toBe("read rewind\n");
  expect((await run(needProgram(context, "fish"), ["-Nc", fish], options)).stdout).toBe("read\nrewind\n");
});

test("a closed pipe ends a command quietly", async (context) => {
  const node = await newNode();
  await createFile(clientFor(node.owner), "large", Buffer.alloc(8 * MiB, "x"));
  const script = 'set -o pipefail; "$NODE" "$ENTRY" cat large | head -c 1';
  expect(
    await run(needProgram(context, "bash"), ["-c", script], { env: { ...env, VOLTMESH_DATA: node.dataDir } }),
  ).toMatchObject({
    ...{ status: 0, stdout: "x", stderr: "" },
  });
});

test("hostile names stay text in the tables, and a terminal with NO_COLOR gets no escape", async (context) => {
  const node = await newNode();
  await link(clientFor(node.owner), folderWith(Object.fromEntries(hostileNames.map((name) => [name, ""]))));
  for (const name of hostileNames)
    await joinNode({ client_name: name, volt: node.volt }).catch(({ message }) =>
      expect(message).toContain("client_name"),
    );
  const commands = ["ls disk", "requests", "sessions", "audit", "status"].map((each) => `"$NODE" "$ENTRY" ${each}`);
  const { stdout, status } = await run(needProgram(context, "script"), ["-qec", commands.join(" && "), "/dev/null"], {
    env: { ...env, VOLTMESH_DATA: node.dataDir, NO_COLOR: "1", TERM: "xterm-256color" },
  });
  expect(status, stdout).toBe(0);
  expect(stdout).toContain("two\\u000d\\u000aSet-Cookie");
  expect(stdout).toContain(hostileNames[0]);
  expect(stdout.replaceAll("\r\n", "")).not.toMatch(/[\p{Cc}\u202e]/u);
});

const savings = {
  "a BOM": (text) => Buffer.from(`\ufeff${text}`),
  "CRLF, also inside PEM blocks": (text) => Buffer.from(text.replaceAll("\n", "\r\n").replaceAll("\\n", "\\r\\n")),
  "UTF-16": (text) => Buffer.from(`\ufeff${text}`, "utf16le"),
};

test.each(Object.keys(savings))("a configuration, a policy and a schema read the same with %s", async (name) => {
  const node = await newNode();
  const owner = ownerOf(node);
  const save = (file, text) => writeFileSync(join(owner.cwd, file), savings[name](text));
  const config = readFileSync(join(node.dataDir, "owner.json"), "utf8");
  save("volt.config.json", config);
  save("a.cedar", '@id("café")\nforbid (principal, action, resource);\n');
  save("a.json", '{\n  "const": "café"\n}\n');
  await owner.ok(["policy", "set", "a.cedar"]);
  expect(await owner.ok(["policy", "get"])).toContain('@id("café")');
  await owner.ok(["wire", "create", "w", "--schema", "a.json"]);
  await owner.ok(["wire", "pub", "w", '"café"']);

  save("a.cedar", "forbid (principal, action, resource);\n\npermit (;\n");
  save("a.json", '{\n  "const": 1,\n  "type": number\n}\n');
  await owner.fails(["policy", "set", "a.cedar"], "line 3");
  await owner.fails(["wire", "set", "w", "--schema", "a.json"], "line 3");
  save("volt.config.json", config.replace(",\n", "\n"));
  await owner.fails(["ls"], "volt.config.json is not valid JSON (line 3)");
});
