import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import { userInfo } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { newNode, reach, tempDir } from "../support/nodes.js";
import { needProgram } from "../support/outside.js";
import { ownerOf } from "../support/people.js";
import { entry, run } from "../support/processes.js";
import { attachedNode, tcpServer } from "../support/relays.js";

test("ssh logs in to an exposed sshd through a relay", async (context) => {
  const [ssh, sshd, keygen] = ["ssh", "sshd", "ssh-keygen"].map((name) => needProgram(context, name));
  const [cwd, { node, owner }] = [tempDir(), await reach("relayed")];
  for (const name of ["host", "user"]) await run(keygen, ["-q", "-t", "ed25519", "-N", "", "-f", name], { cwd });
  // As root, sshd wants this empty folder, which its service would have made.
  if (process.getuid() === 0) mkdirSync("/run/sshd", { recursive: true });
  const settings = [`HostKey=${cwd}/host`, `AuthorizedKeysFile=${cwd}/user.pub`, "StrictModes=no", "ForceCommand=cat"];
  const address = await tcpServer((socket) => {
    const child = spawn(sshd, ["-i", "-f", "/dev/null", ...settings.map((each) => `-o${each}`)], {
      stdio: ["pipe", "pipe", "ignore"],
    });
    onTestFinished(() => void child.kill());
    socket.pipe(child.stdin.on("error", () => {}));
    child.stdout.pipe(socket);
  });
  await ownerOf(node).ok(["expose", "ssh", address]);
  writeFileSync(join(cwd, "volt.config.json"), JSON.stringify(owner.config));

  const input = randomBytes(2_000_000);
  const options = [
    `ProxyCommand='${process.execPath}' '${entry}' forward ssh --stdio`,
    ...["BatchMode=yes", "IdentitiesOnly=yes", "StrictHostKeyChecking=accept-new", "UserKnownHostsFile=known"],
  ];
  const args = [
    "-F",
    "/dev/null",
    "-T",
    "-i",
    "user",
    ...options.map((each) => `-o${each}`),
    `${userInfo().username}@node`,
  ];
  const { status, bytes, stderr } = await run(ssh, args, { cwd, input });
  expect(status, stderr).toBe(0);
  expect(input.equals(bytes.subarray(-input.length))).toBe(true);
});

test("Graphviz reads the mesh, whatever the nodes are called", async (context) => {
  const [dot, relay, name] = [needProgram(context, "dot"), await newNode({ relay: "open" }), 'x"]; a -> b \\N &lt; \\'];
  await attachedNode([relay.volt], { name });
  const { status, stdout, stderr } = await run(dot, ["-Tjson"], { input: await ownerOf(relay).ok(["mesh", "--dot"]) });
  expect(status, stderr).toBe(0);
  const { objects, edges } = JSON.parse(stdout);
  expect([objects.length, edges.length]).toEqual([2, 1]);
  expect(objects[1]._ldraw_.flatMap(({ text }) => text ?? [])).toEqual([name]);
});
