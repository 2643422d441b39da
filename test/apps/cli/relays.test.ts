import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { expect, test } from "vitest";
import { generateSigningKey } from "../../../src/base/crypto/keys.js";
import { defaultLimits } from "../../../src/base/limits.js";
import { examineRelay } from "../../../src/client/examine.js";
import { SessionStatus, VoltAPI } from "../../../src/client/index.js";
import { all } from "../../support/calls.js";
import { clientFor, code, newNode } from "../../support/nodes.js";
import { contact, ownerOf, person } from "../../support/people.js";
import { attachedNode, closedPort, quickRedial, tcpServer } from "../../support/relays.js";

test("an owner adds a closed relay, sees why it fails, enrols, and lets a guest reach a TCP service through it", async () => {
  const [relay, node] = [
    await newNode({ relay: "closed", name: "Hub" }),
    await newNode({ name: "Home", limits: quickRedial }),
  ];
  const [operator, owner, bob] = [ownerOf(relay), ownerOf(node), person()];
  await owner.ok(["relay", "add", contact(relay), "--cost", "7"]);
  const examined = await owner.run(["doctor"]);
  expect(examined).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/ok +clock.*\n +FAIL +enrolment.*\n.*voltmesh invite/),
  });
  expect(await owner.ok(["status"])).toMatch(/Hub +down .*\nHub: last error .*voltmesh approve/);

  await owner.ok(["relay", "add", await operator.ok(["invite"])]);
  await node.attached();
  expect(await owner.ok(["relay", "ls"])).toMatch(/^Hub +in use +cost 7/);
  const echo = await tcpServer((socket) => socket.pipe(socket));
  await owner.ok(["expose", "echo", echo.split(":")[1]]);
  writeFileSync(join(owner.cwd, "relay.txt"), `${await operator.ok(["invite"])}\r\n`);
  await bob.ok(["auth", await owner.ok(["invite", "--share", "echo", "--via", "relay.txt"]), "--name", "bob"]);
  // It ends by itself, though its tunnel is open.
  expect(await bob.ok(["forward", "echo", "--stdio"], "by stdio")).toBe("by stdio");

  const forward = bob.launch("forward", "echo");
  const port = Number((await forward.until("stdout", /:\d+\n/)).split(":")[1]);
  expect((await all(connect(port, "127.0.0.1").end("by port"))).join("")).toBe("by port");
  expect(await operator.ok(["status"])).toMatch(
    /a closed relay, and reaches 1 node.*\n.*\nHome +did:volt:\S+ +127\.0\.0\.1 +\S+ +1 /,
  );
  expect(await operator.ok(["relay", "limit", "bob", "--rate", "1M", "--tunnels", "3"])).toMatch(
    /3 tunnels +1\.0 MiB\/s/,
  );
  expect(await owner.ok(["mesh"])).toMatch(/^Hub \[relay.*\n└── Home \[node.*\n {4}└── echo \[service/);

  await owner.ok(["relay", "rm", "Hub"]);
  expect(await bob.run(["doctor"])).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/FAIL +node .*is not attached/),
  });
  await once(connect(port, "127.0.0.1").resume(), "error");
  await forward.until("stderr", /A connection failed: .*is not attached/);
  expect((await forward.stop("SIGINT")).status).toBe(0);
  await owner.fails(["relay", "rm", "Hub"], "has no relay");
}, 120_000);

test("names from other nodes stay text in the status and the mesh", async () => {
  const relay = await newNode({ relay: "open" });
  await attachedNode([relay.volt], { name: 'a"];\\ <b>\u202e' });
  for (const command of ["status", "mesh"]) expect(await ownerOf(relay).ok([command])).toMatch(/a"\];\\ <b>(?!\u202e)/);
});

test("the doctor names the first step that fails", async () => {
  const [relay, plain] = [await newNode({ relay: "open" }), await newNode()];
  async function failure(changes, now = Date.now) {
    const user = { key: generateSigningKey(), name: "", limits: defaultLimits, now };
    const [{ findings }] = await examineRelay("relay", { ...relay.volt, ...changes }, user);
    return findings.flatMap(({ step, ok, detail, advice }) => (ok ? [] : `${step}: ${detail} ${advice}`)).join();
  }
  expect(await failure({})).toBe("");
  // A label this long fails before any resolver is asked.
  expect(await failure({ address: `${"a".repeat(70)}.invalid:443` })).toMatch(/^name: .*DNS/);
  expect(await failure({ address: await closedPort() })).toMatch(/^TCP: .*ECONNREFUSED.*firewalls/);
  expect(await failure({ address: await tcpServer((socket) => socket.end("HTTP/1.1 400\r\n\r\n")) })).toMatch(/^TLS: /);
  expect(await failure({ address: plain.volt.address })).toMatch(/^TLS: .* is not did:volt:/);
  expect(await failure({}, () => Date.now() - 3_600_000)).toMatch(/^clock: it is .* here, and .* there/);
  expect(await failure(plain.volt)).toMatch(/^enrolment: it is not a relay/);

  // An answer that came before the request could be read before the client listens for one.
  const proxy = await tcpServer((socket) => socket.once("data", () => socket.end("HTTP/1.1 407 No\r\n\r\n")));
  const { stdout, stderr } = await person({ HTTPS_PROXY: `http://me:hunter2@${proxy}` }).run([
    "doctor",
    contact(relay),
  ]);
  expect(stdout).toMatch(/ok +TCP.*\n +FAIL +proxy +.*refused the user name and password/);
  expect(stdout + stderr).not.toContain("hunter2");
});

test("auth says what a closed relay still needs: for the first, and for a spare", async () => {
  const [hub, spare] = [await newNode({ relay: "closed" }), await newNode({ relay: "closed" })];
  const [node, bob] = [
    await attachedNode([hub, spare].map(({ volt }) => ({ ...volt, challenge_code: code }))),
    person(),
  ];
  const invitation = await ownerOf(node).ok(["invite", "--via", contact(hub), "--via", contact(spare)]);
  await bob.fails(["auth", invitation], "again, with the same invitation");
  const [{ id }] = (await clientFor(hub.owner).service(VoltAPI).getSessions({})).session.filter(
    ({ status }) => status === SessionStatus.PENDING,
  );
  await ownerOf(hub).ok(["approve", id]);
  const { status, stderr } = await bob.run(["auth", invitation]);
  expect([status, stderr]).toEqual([0, expect.stringMatching(`does not work yet .${spare.volt.address}.*approve`)]);
  await person().fails(["proxy", contact(node), "--via", contact(hub)], "a new key at each start");
});

test("a node learns the real cause: that it dialled no relay, or was revoked after it used its invitation", async () => {
  const [plain, relay, node] = [
    await newNode(),
    await newNode({ relay: "closed" }),
    await newNode({ limits: quickRedial }),
  ];
  const [operator, owner] = [ownerOf(relay), ownerOf(node)];
  await owner.ok(["relay", "add", await operator.ok(["invite"])]);
  await node.attached();
  await owner.ok(["relay", "add", contact(plain)]);
  await operator.ok(["revoke", node.volt.id]);
  const causes = () => node.logs.map(({ cause }) => cause).join("\n");
  await expect.poll(causes).toContain(`${plain.volt.address} is not a relay`);
  await expect.poll(causes).toContain("If the key was revoked");
  expect((await clientFor(plain.owner).service(VoltAPI).getSessions({})).session).toHaveLength(1);
});
