import { writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { expect, test } from "vitest";
import { guestOf, newNode, tempDir, through, ways } from "../support/nodes.js";
import { needProgram } from "../support/outside.js";
import { run } from "../support/processes.js";

// It compiles the crate and all that it needs, so it runs only with VOLTMESH_RUST=1.
test.runIf(process.env.VOLTMESH_RUST).for(ways)(
  "volt-client-rs uses resources, files, wires and SQL, and outlasts the node's keepalive (%s)",
  { timeout: 900_000 },
  async (way, context) => {
    const target = resolve(".tools/rust");
    const built = await run(needProgram(context, "cargo"), ["build", "--quiet", "--target-dir", target], {
      cwd: "test/interop/rust",
    });
    expect(built.status, built.stderr).toBe(0);
    const limits = { keepaliveMs: 1000 };
    const relay = way === "relayed" ? await newNode({ relay: "open", limits }) : undefined;
    const node = await newNode({ limits, via: relay && [relay.volt] });
    await node.attached();
    const { config } = await guestOf(node.volt);
    const path = join(tempDir(), "config.json");
    writeFileSync(path, JSON.stringify({ ...config, volt: relay ? through(relay.volt, node.volt) : node.volt }));
    const { status, stdout, stderr } = await run(join(target, "debug/volt-rust-check"), [path, "4"]);
    expect({ status, stderr }).toEqual({ status: 0, stderr: "" });
    expect(JSON.parse(stdout.trim().split("\n").at(-1))).toMatchObject({
      name: "from rust",
      blocks: [{ block: "aGVsbG8=" }, {}],
      missing: expect.stringContaining("not found"),
      acknowledged: { acknowledge: {} },
      chunk: { chunk: "MjEuNQ==" },
      rows: [{ n: 0, s: "once" }],
    });
  },
);
