import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { MiB } from "../../support/calls.js";
import { newNode } from "../../support/nodes.js";
import { ownerOf } from "../../support/people.js";
import { storedWire } from "../../support/wires.js";

const [secret, line] = ["s".repeat(MiB / 2), "m".repeat(6 * MiB)];

test("a command gets as far as the node's raised limits allow", async () => {
  const limits = { maxSecretBytes: MiB, maxWireMessageBytes: 8 * MiB, maxRequestBytes: 16 * MiB };
  const node = await newNode({ limits: { ...limits, maxCodeLifeMs: 90 * 86_400_000 } });
  const [owner, wire] = [ownerOf(node), await storedWire(node.client())];
  await owner.ok(["secret", "put", "large"], secret);
  expect((await owner.ok(["secret", "get", "large"])) === secret).toBe(true);
  await owner.ok(["wire", "pub", wire], `a\r\n${line}\r\n\nb`);
  expect((await owner.ok(["wire", "read", wire])) === `a\n${line}\n\nb`).toBe(true);
  await owner.ok(["url", await owner.ok(["mkdir", "folder"]), "--expires", "60d"]);
});

test("past the usual limits it names the node's, and it stops reading endless input", async () => {
  const node = await newNode();
  const [owner, wire] = [ownerOf(node), await storedWire(node.client())];
  await owner.fails(["secret", "put", "large"], "maxSecretBytes", secret);
  await owner.fails(["wire", "pub", wire], "maxWireMessageBytes", `${line}\n`);
  for (const command of [
    ["secret", "put", "large"],
    ["wire", "pub", wire],
  ])
    await owner.fails(command, "the most that a command reads", Buffer.alloc(65 * MiB, "x"));
  await owner.fails(["serve", "--limit", "handshakeMs=5 moons"], "A length of time is written like");
  await owner.fails(["serve", "--via", ""], "--via is empty");
  writeFileSync(join(owner.cwd, "file"), "");
  await owner.fails(["restore", "file", "--data", "file"], "cannot be made a folder");
  await owner.fails(["restore", "."], "is a folder");
});
