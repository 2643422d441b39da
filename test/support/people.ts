import { join } from "node:path";
import { expect } from "vitest";
import { tempDir } from "./nodes.js";
import { cli, launchCli } from "./processes.js";

/** A person at a terminal, in a folder of their own. `ok` gives a command's stdout, and `fails` checks its one line of error. */
export function person(env) {
  const cwd = tempDir();
  return {
    cwd,
    launch: (...args) => launchCli(args, { cwd, env }),
    run: (args) => cli(args, { cwd, env }),
    async ok(args, input) {
      const { status, stdout, stderr } = await cli(args, { cwd, env, input });
      expect(status, stderr).toBe(0);
      return stdout.trimEnd();
    },
    async fails(args, text, input) {
      const { status, stdout, stderr } = await cli(args, { cwd, env, input });
      expect({ status, stdout, lines: stderr.trimEnd().split("\n") }).toEqual({
        status: 1,
        stdout: "",
        lines: [expect.stringContaining(text)],
      });
    },
  };
}

export const ownerOf = (node) => person({ VOLTMESH_DATA: node.dataDir });
export const contact = (node) => join(node.dataDir, "volt.json");
