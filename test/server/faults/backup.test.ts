import { randomBytes } from "node:crypto";
import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import fc from "fast-check";
import { expect, test } from "vitest";
import { AdminAPI, Code, LoginAPI, VoltAPI } from "../../../src/client/index.js";
import { writeArchive } from "../../../src/server/backup/archive.js";
import { checkFolder, restoreFolder, startNode } from "../../../src/server/index.js";
import { all, contentOf, createFile, MiB, refused, setParameters, share } from "../../support/calls.js";
import { contentFiles } from "../../support/files.js";
import { furnish, marker } from "../../support/furnish.js";
import { withToken } from "../../support/logins.js";
import { clientFor, newNode, reach, tempDir, ways } from "../../support/nodes.js";
import { ownerOf } from "../../support/people.js";
import { launchCli } from "../../support/processes.js";
import { reachBy } from "../../support/relays.js";
import { seed } from "../../support/seeds.js";
import { messagesOf, produce, textOf } from "../../support/wires.js";

const backUp = (client) => client.service(AdminAPI).backUp({});
const bytesOf = async (answers) => Buffer.concat((await all(answers)).map(({ block }) => block));
const restore = (dataDir, bytes) => restoreFolder(dataDir, Readable.from([bytes]));

test.for(ways)("a backup (%s) is of one moment, whatever changes while it is read", async (way) => {
  const { node, owner, guest } = await reach(way);
  await setParameters(owner, { encryptFileStore: true });
  const [{ file, wire, synapse, secret }, bob] = [await furnish(owner), await guest()];
  // More than the windows and buffers on the way hold, so that the node has not sent the rest yet.
  const large = [randomBytes(24 * MiB), randomBytes(24 * MiB)];
  const ids = [await createFile(owner, "one", large[0]), await createFile(owner, "two", large[1])];
  const log = await createFile(owner, "log", "");
  await owner.files.append(log, "before");
  await share(owner, file, bob, "read");

  const answers = backUp(owner)[Symbol.asyncIterator]();
  const { block } = (await answers.next()).value;
  const writer = clientFor(node.owner);
  for (const resourceId of [...ids, secret]) await writer.service(VoltAPI).deleteResource({ resourceId });
  await writer.files.upload(file, "after");
  await writer.files.append(log, " and after");
  await produce(writer, wire, ["after"]);
  await writer.documents.set(synapse, "doc", "$.state.text", "after");

  const dataDir = tempDir();
  await restore(dataDir, Buffer.concat([block, await bytesOf(answers)]));
  expect((await checkFolder(dataDir)).faults).toEqual([]);
  const restored = await newNode({ dataDir });
  const again = clientFor(restored.owner);
  expect([restored.volt.id, again.identityId]).toEqual([node.volt.id, owner.identityId]);
  for (const [index, id] of ids.entries()) expect((await contentOf(again, id)).equals(large[index])).toBe(true);
  expect(String(await contentOf(again, log))).toBe("before");
  expect(String(await contentOf(clientFor({ ...bob.config, volt: restored.volt }), file))).toBe(marker);
  expect((await messagesOf(again, wire)).map(textOf)).toEqual([marker, "second"]);
  expect(await again.documents.get(synapse, "doc", "$.state.text")).toBe(marker);
  expect(String(Buffer.from(await again.secrets.get(secret)))).toBe(marker);
  await expect
    .poll(() => contentFiles(node.dataDir).filter((path) => statSync(path, { throwIfNoEntry: false })?.size > MiB))
    .toEqual([]);
});

test("only the owner gets a backup: no privilege, narrowed token or Volt tunnel does", async () => {
  const { node, owner, guest } = await reachBy("by Volt tunnel");
  const bob = clientFor({ ...(await guest()).config, volt: node.volt });
  await share(owner, owner.nodeId, bob, "volt:api-call");
  await refused(all(backUp(bob)), "PermissionDenied", "only the node's owner");
  const token = await owner.service(LoginAPI).createToken({ scopes: [{ resourceId: owner.nodeId, action: "write" }] });
  await refused(all(backUp(withToken(node.volt, token))), "PermissionDenied");
  await refused(all(backUp(owner)), "FailedPrecondition", "Volt tunnel");
});

test(`a backup that is cut, changed or lengthened is refused, and leaves the folder empty (seed ${seed})`, async () => {
  const owner = clientFor((await newNode()).owner);
  await furnish(owner);
  const whole = await bytesOf(backUp(owner));
  const spoil = {
    cut: (at) => whole.subarray(0, at),
    flip: (at) => Buffer.from(whole).fill(whole[at] ^ 1, at, at + 1),
    lengthen: (at) => Buffer.concat([whole, whole.subarray(at)]),
  };
  const property = fc.asyncProperty(
    fc.constantFrom(...Object.keys(spoil)),
    fc.nat(whole.length - 1),
    async (how, at) => {
      const dataDir = tempDir();
      const error = await restore(dataDir, spoil[how](at)).catch((thrown) => thrown);
      expect([Code.DataLoss, Code.InvalidArgument, Code.FailedPrecondition], error.message).toContain(error.code);
      expect(readdirSync(dataDir)).toEqual([]);
    },
  );
  await fc.assert(property, { seed, numRuns: 60, endOnFailure: true });
});

test.for([
  [
    "names a file outside the folder",
    { kind: "block", name: "../../outside", body: Buffer.of(1) },
    "DataLoss",
    "is damaged",
  ],
  [
    "is of a later format",
    { kind: "about", name: "", body: Buffer.from('{"format":999}') },
    "FailedPrecondition",
    "has format 999",
  ],
])("a backup that %s is refused", async ([, entry, code, text]) => {
  const parent = tempDir();
  await refused(restoreFolder(join(parent, "a/data"), writeArchive(Readable.from([entry]))), code, text);
  expect(readdirSync(parent, { recursive: true })).toEqual(["a", "a/data"]);
});

test("the commands back up, restore and check, and replace nothing that is not theirs", async () => {
  const node = await newNode();
  await furnish(clientFor(node.owner));
  const { cwd, ok, fails, run } = ownerOf(node);
  await fails(["backup", join(node.dataDir, "node.key")], "is not a backup");
  await ok(["backup", "a.backup"]);
  expect(JSON.parse(await ok(["backup", "a.backup", "--json"]))).toMatchObject({ id: node.volt.id, missing: [] });
  expect(statSync(join(cwd, "a.backup")).mode & 0o777).toBe(0o600);
  await fails(["restore", "a.backup"], "is not empty");

  const { bytes } = await run(["backup", "-"]);
  const cutOff = launchCli(["restore", "-", "--data", "new"], { cwd });
  cutOff.child.stdin.write(bytes.subarray(0, -100));
  await expect.poll(() => readdirSync(cwd, { recursive: true })).toContain("new/node.key");
  await cutOff.stop("SIGKILL");
  await refused(startNode({ dataDir: join(cwd, "new") }), "FailedPrecondition", "has not finished");
  await ok(["restore", "-", "--data", "new"], bytes);
  expect(await ok(["check", "--data", "new"])).toMatch(/^Checked \d+ records and 34 B of content: all is sound.$/);

  for (const path of contentFiles(node.dataDir)) rmSync(path);
  const complete = readFileSync(join(cwd, "a.backup"));
  writeFileSync(join(cwd, "b.incomplete"), "notes");
  await fails(["backup", "b"], "is not a backup");
  writeFileSync(join(cwd, "a.backup.incomplete"), "");
  expect(await run(["backup", "a.backup"])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('had lost 3 of its content files, so this backup is in "a.backup.incomplete"'),
  });
  expect(readFileSync(join(cwd, "a.backup")).equals(complete)).toBe(true);
  expect(readdirSync(cwd).sort()).toEqual(["a.backup", "a.backup.incomplete", "b.incomplete", "new"]);
  const dataDir = tempDir();
  await restore(dataDir, readFileSync(join(cwd, "a.backup.incomplete")));
  expect(await run(["check", "--data", dataDir])).toMatchObject({
    status: 1,
    stdout: expect.stringContaining('classified.txt" ('),
  });
});

test("a backup to a pipe that its reader has closed fails", async () => {
  const { child, exited } = ownerOf(await newNode()).launch("backup", "-");
  child.stdout.destroy();
  expect(await exited).toMatchObject({ status: 1, stderr: expect.stringContaining("the backup is cut short") });
});
