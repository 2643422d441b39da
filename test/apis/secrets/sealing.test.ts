// What a copy of the data folder, the log and the metrics give away.
import { createPrivateKey, randomBytes } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Level } from "level";
import { URI } from "otpauth";
import { pino } from "pino";
import { expect, test } from "vitest";
import {
  AccountAPI,
  AdminAPI,
  ConnectResourceEvent,
  LoginAPI,
  SecretAPI,
  TransitAPI,
  VoltAPI,
  VoltClient,
} from "../../../src/client/index.js";
import { all, refused } from "../../support/calls.js";
import { ask } from "../../support/http.js";
import { byPassword, bySecretId, newCluster, newProvider, newRole, strangerTo } from "../../support/logins.js";
import { clientFor, newNode } from "../../support/nodes.js";
import { readJson } from "../../support/processes.js";

const random = () => randomBytes(18).toString("hex");

/** Each file, and each record too, since LevelDB may have compressed it. */
async function contentsOf(dataDir) {
  const files = readdirSync(dataDir, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  const contents = files.map((file) => readFileSync(join(file.parentPath, file.name)));
  const db = new Level(join(dataDir, "store"), { keyEncoding: "buffer", valueEncoding: "buffer" });
  contents.push(...(await db.iterator().all()).flat());
  await db.close();
  return contents;
}

/** As it is, in hex, and in base64 wherever in a longer text it begins. */
function formsOf(secret) {
  const bytes = Buffer.from(secret);
  const shifted = [0, 1, 2].map((skip) => bytes.subarray(skip));
  return [
    bytes,
    bytes.toString("hex"),
    ...["base64", "base64url"].flatMap((form) => shifted.map((rest) => rest.toString(form).slice(0, -4))),
  ];
}

test("no secret is in the data folder, the log, the metrics, an event, a list or the audit log", async (context) => {
  const [lines, passphrase, code] = [[], random(), random()];
  const log = pino({ level: "trace" }, { write: (line) => lines.push(line) });
  const [node, edge] = await Promise.all([newNode({ passphrase, log }), newNode({ log, challengeCode: code })]);
  const [owner, stranger, marker] = [clientFor(node.owner), strangerTo(node.volt), random()];
  const [accounts, transit] = [owner.service(AccountAPI), owner.service(TransitAPI)];
  const { CREATE, UPDATE } = ConnectResourceEvent;
  const events = await owner.connect({ subscribeResourceEvents: true, resourceEventList: [CREATE, UPDATE] });
  const secrets = {
    passphrase,
    first: random(),
    second: random(),
    plaintext: random(),
    password: random(),
    guess: random(),
  };

  for (const value of [secrets.first, secrets.second]) await owner.secrets.put(`${marker}/s`, value);
  await owner.secrets.get(`${marker}/s`);
  const { resourceId } = (await transit.createKey({ path: "key" })).key;
  const { ciphertext } = await transit.encrypt({ resourceId, plaintext: Buffer.from(secrets.plaintext) });
  await transit.decrypt({ resourceId, ciphertext });
  const role = await newRole(owner);
  [secrets.spentId, secrets.unspentId] = [await role.secretId(), await role.secretId()];
  secrets.token = (await stranger.login(bySecretId(role, secrets.spentId))).token;
  secrets.child = (await owner.service(LoginAPI).createToken({})).token;
  await accounts.createUser({ username: "ann", password: secrets.password });
  // As when a password is typed into the wrong field.
  await refused(stranger.login(byPassword(secrets.guess, secrets.password)), "Unauthenticated");
  const { secret } = URI.parse(
    (await accounts.changeUser({ username: "ann", change: { case: "beginTotp", value: true } })).totpUri,
  );
  [secrets.seed, secrets.seedBytes] = [secret.base32, secret.bytes];
  const [provider, { url, caPem, bearerToken }] = [
    await newProvider(["http://127.0.0.1/"], {}),
    await newCluster(context),
  ];
  await provider.saveOn(owner, [{ claim: "sub", pattern: "*" }]);
  await accounts.saveIssuer({
    issuer: { name: "prod", url, caPem, kind: { case: "cluster", value: { bearerToken } } },
  });
  Object.assign(secrets, { bearerToken, clientSecret: provider.clientSecret, code });
  await owner.service(SecretAPI).createDistribution({
    resourceId: await owner.resources.idOf(marker),
    voltJson: JSON.stringify(edge.volt),
    challengeCode: code,
  });
  const distributions = () => owner.service(SecretAPI).listDistributions({});
  await expect.poll(distributions).toMatchObject({ distributions: [{ current: true }] });
  secrets.ownerKey = createPrivateKey(node.owner.credential.key).export({ type: "pkcs8", format: "der" }).subarray(-32);

  await owner.secrets.put("last", "x");
  const shown = [
    ...[
      await distributions(),
      await accounts.listLogins({}),
      await owner.secrets.list(),
      await owner.service(VoltAPI).getSessions({}),
    ],
    ...[await owner.service(VoltAPI).getResources({ name: ["*"] }), await all(owner.service(AdminAPI).readAudit({}))],
    (await ask(node.volt.http_address, "/metrics")).text,
  ];
  const json = (value) =>
    JSON.stringify(value, (_, each) =>
      typeof each === "bigint" ? 0 : each instanceof Uint8Array ? String(Buffer.from(each)) : each,
    );
  for await (const event of events) if (shown.push(event) && json(event).includes('"last"')) break;
  await Promise.all([node.close(), edge.close()]);
  const places = [
    ...(await contentsOf(node.dataDir)),
    ...(await contentsOf(edge.dataDir)),
    Buffer.from(json(shown)),
    Buffer.from(lines.join("")),
  ];
  const everything = Buffer.concat(places);
  const isFound = (text) => formsOf(text).some((form) => everything.includes(form));
  expect(Object.keys(secrets).filter((name) => isFound(secrets[name]))).toEqual([]);
  // The search does find what is there: a name.
  expect(isFound(marker)).toBe(true);
  expect(Buffer.concat(await contentsOf(node.dataDir)).includes("BEGIN PRIVATE KEY")).toBe(false);
});

test("the owner's keys are encrypted for as long as the node has a passphrase, and stay the same", async () => {
  const node = await newNode();
  const [owner, path] = [clientFor(node.owner), join(node.dataDir, "owner.json")];
  const keys = () => [readJson(path).credential.key, readFileSync(join(node.certsDir, "owner.key"), "utf8")];
  const plain = keys();
  await owner.secrets.put("s", "kept");
  await owner.service(VoltAPI).saveParameters({ newKeyPassphrase: "cafe\u0301" });
  for (const [index, key] of keys().entries()) {
    expect(createPrivateKey({ key, passphrase: "café" }).export({ type: "pkcs8", format: "pem" })).toBe(plain[index]);
    // 600,000 rounds.
    expect(Buffer.from(key.replace(/-.*-/g, ""), "base64").toString("hex")).toContain("02030927c0");
  }
  await refused(VoltClient.fromFile(path), "InvalidArgument", "VOLTMESH_PASSPHRASE");
  await refused(VoltClient.fromFile(path, { passphrase: "tea" }), "PermissionDenied", "not the passphrase");
  await node.close();

  const again = await newNode({ dataDir: node.dataDir, passphrase: "café" });
  expect(again.owner.credential.session_id).toBe(node.owner.credential.session_id);
  const client = await VoltClient.fromFile(path, { passphrase: "café" });
  expect(String(Buffer.from(await client.secrets.get("s").finally(() => client.close())))).toBe("kept");
  await clientFor(again.owner)
    .service(VoltAPI)
    .saveParameters({ keyPassphrase: "café", parameters: { keyStrategy: "file" } });
  expect(keys()[0]).toBe(plain[0]);
});
