import { SecretAPI, SsiAPI, SyncAPI, TransitAPI, VersionAPI, VoltAPI } from "../../src/client/index.js";
import { all, create, createFile, createSynapse } from "./calls.js";
import { newDatabase, newView } from "./databases.js";
import { sourceOf } from "./files.js";
import { openConsumer, produce, storedWire } from "./wires.js";

/** In every name and value that `furnish` stores, so that any answer can be searched for it. */
export const marker = "classified";
const bytes = Buffer.from(marker);

/** A folder with one of each thing that a guest can make too. */
export async function furnish(client) {
  const [api, sync, transit] = [VoltAPI, SyncAPI, TransitAPI].map((service) => client.service(service));
  const folder = await create(client, `${marker} folder`, { kind: ["volt:folder"] });
  const inner = await create(client, `${marker} inner`, { parent: folder, kind: ["volt:folder"] });
  const file = await createFile(client, `${marker}.txt`, marker, folder);
  const versioned = { resourceId: folder, filePath: "versioned" };
  for (const count of [1, 2])
    await client.files.send(versioned, sourceOf(Buffer.from(`${marker} ${count}`)), { keepSeconds: 0 });
  const fileVersion = (await all(client.service(VersionAPI).listVersions(versioned)))[0].versions[0].id;

  const wire = await storedWire(client, {}, { name: `${marker} wire` });
  await api.moveResource({ resourceId: wire, fromResourceId: client.identityId, toResourceId: folder });
  await produce(client, wire, [marker, "second"]);
  const consumer = await openConsumer(client, wire, { name: "reader" });
  await consumer.take(2);
  await consumer.ack(1);
  consumer.stream.cancel();

  const synapse = await createSynapse(client, folder);
  await client.documents.set(synapse, "doc", "$.state.text", marker);
  const document = { databaseId: synapse, documentId: "doc" };
  await sync.setSynapseDocumentMetadata({ ...document, metadata: [{ name: "state", type: "map" }] });
  const { versionId } = await sync.createSyncDocumentVersion({ ...document, label: marker });
  const blob = await client.documents.putBlob(synapse, bytes);

  const secret = (
    await client.service(SecretAPI).putSecret({ resourceId: folder, path: `${marker}-secret`, value: bytes })
  ).secret.resourceId;
  const key = (await transit.createKey({ resourceId: folder, path: `${marker}-key` })).key.resourceId;
  const { ciphertext } = await transit.encrypt({ resourceId: key, plaintext: bytes });
  const { signature } = await transit.sign({ resourceId: key, message: bytes });
  const verifiableCredential = {
    issuerId: client.config.client_name === "owner" ? "" : client.identityId,
    type: ["Staff"],
    subjectJson: JSON.stringify({ role: marker }),
  };
  const issued = await client.service(SsiAPI).saveCredential({ verifiableCredential, createInParentId: folder });
  const credential = issued.id;
  const database = await newDatabase(client, `CREATE TABLE t (v); INSERT INTO t VALUES ('${marker}')`, {
    name: `${marker} database`,
    parent: folder,
  });
  const view = await newView(client, database, "SELECT v FROM t", { name: `${marker} view`, parent: folder });
  return {
    database,
    view,
    folder,
    inner,
    file,
    fileVersion,
    wire,
    synapse,
    versionId,
    blob,
    secret,
    key,
    ciphertext,
    signature,
    credential,
  };
}
