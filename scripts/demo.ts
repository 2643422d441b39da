// A relay and two nodes on loopback. One node sends the other a file, readings and edits through the relay.
import { randomBytes } from "node:crypto";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join as joinPath } from "node:path";
import { join, Kind, SyncAPI, VoltAPI, VoltClient, WireAPI } from "voltmesh";
import { type NodeSettings, startNode, type VoltNode } from "voltmesh/node";
import * as Y from "yjs";

// The relay is on this machine, where a web proxy could not reach it.
process.env.no_proxy = "*";

const folder = await mkdtemp(joinPath(tmpdir(), "voltmesh-demo-"));
const opened: { close(): unknown }[] = [];

try {
  const relay = await node("relay", { relay: "open" });
  console.log(`1. A relay listens on ${relay.volt.address}.`);

  const code = randomBytes(12).toString("base64url");
  const office = await node("office", { via: [relay.volt], challengeCode: code });
  const sensor = await node("sensor", { via: [relay.volt] });
  await Promise.all([office.attached(), sensor.attached()]);
  console.log("2. Two nodes, office and sensor, dial out to it, as they would from behind NAT.");

  // With no address, the relay is the only way there.
  const { config } = await join(
    {
      client_name: "sensor",
      credential: { key: sensor.owner.credential?.key },
      volt: { ...office.volt, address: "", relay: relay.volt },
    },
    { code },
  );
  const remote = client(config);
  const local = client(office.owner);
  const home = client(sensor.owner);
  console.log(`3. Sensor joins office through the relay with a code, as ${remote.identityId}.`);

  await sendFile(home, remote, local);
  await sendReadings(remote, local);
  await editTogether(remote, local);
  console.log("The relay passed all of it on encrypted, under keys that only the two ends hold.");
} finally {
  for (const part of opened.reverse()) await part.close();
  await rm(folder, { recursive: true });
}

async function sendFile(home: VoltClient, remote: VoltClient, local: VoltClient): Promise<void> {
  const newFile = async (owner: VoltClient): Promise<string> =>
    idOf(
      await owner.service(VoltAPI).saveResource({ create: true, resource: { name: "survey.bin", kind: [Kind.file] } }),
    );
  const original = await newFile(home);
  const { size, sha256 } = await home.files.upload(original, randomBytes(8 * 1024 * 1024));

  await remote.files.upload(await newFile(remote), home.files.download(original));
  const { contentHash } = await local.resources.get("/sensor/survey.bin");
  if (contentHash !== sha256) throw new Error("the copy differs from the original");
  console.log(
    `4. Sensor copies a file of ${size} bytes from its own store to office. Both have SHA-256 ${sha256.slice(0, 16)}…`,
  );
}

async function sendReadings(remote: VoltClient, local: VoltClient): Promise<void> {
  const wireId = idOf(await remote.service(WireAPI).saveWire({ create: true, resource: { name: "temperature" } }));
  const subscription = await local.wires.subscribe(wireId);
  const publisher = await remote.wires.publisher(wireId);
  for (const celsius of [20.5, 20.9, 21.4]) await publisher.publish(JSON.stringify({ celsius }));
  await publisher.close();
  subscription.stop();
  console.log("5. Sensor publishes readings on a wire. Office hears:");
  for await (const message of subscription) console.log(`     ${Buffer.from(message)}`);
}

async function editTogether(remote: VoltClient, local: VoltClient): Promise<void> {
  const synapseId = idOf(await remote.service(SyncAPI).saveSynapse({ create: true, resource: { name: "logbook" } }));
  const atSensor = new Y.Doc({ guid: "today" });
  const atOffice = new Y.Doc({ guid: "today" });
  const syncs = [await remote.documents.sync(synapseId, atSensor), await local.documents.sync(synapseId, atOffice)];
  await append(atSensor, "Filter is blocked.", atOffice);
  await append(atOffice, " A new one is on its way.", atSensor);
  await Promise.all(syncs.map((sync) => sync.close()));
  console.log("6. Each writes a sentence in a shared document.");
  console.log(`     sensor reads: ${atSensor.getText()}\n     office reads: ${atOffice.getText()}`);
}

/** Resolves when the other side has the edit. */
async function append(doc: Y.Doc, sentence: string, other: Y.Doc): Promise<void> {
  const arrived = new Promise((resolve) => other.once("update", resolve));
  doc.getText().insert(doc.getText().length, sentence);
  await arrived;
}

async function node(name: string, settings: Partial<NodeSettings>): Promise<VoltNode> {
  const started = await startNode({ name, dataDir: joinPath(folder, name), ...settings });
  opened.push(started);
  return started;
}

function client(config: ConstructorParameters<typeof VoltClient>[0]): VoltClient {
  const made = new VoltClient(config);
  opened.push(made);
  return made;
}

function idOf({ resource }: { resource?: { id: string } | undefined }): string {
  return resource?.id ?? "";
}
