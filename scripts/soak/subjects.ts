// What the clients work on, and how each is read back.

import { createHash } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import {
  Code,
  type FileAddress,
  Kind as ResourceKind,
  SyncAPI,
  VoltAPI,
  type VoltClient,
  VoltError,
  WireAPI,
} from "voltmesh";
import { initial, type Kind } from "./history.js";

export const keysPerKind = 3;
export const wireId = "wire";
export const synapseId = "synapse";
export const databaseIds = ["database", "encrypted"] as const;
export const logId = "log";
export const pair = ["first", "second"] as const;
export const keysOf = (kind: Kind): string[] => Array.from({ length: keysPerKind }, (_, index) => `${kind}-${index}`);

interface Options {
  readonly signal: AbortSignal;
}

/** From a few bytes to several blocks, and none alike, so that a mix of two shows. */
export function contentFor(value: string): Buffer {
  const noise = createHash("sha512").update(value).digest();
  const size = noise.readUInt32LE() % (noise.readUInt8(4) < 32 ? 1_500_000 : 20_000);
  return Buffer.concat([Buffer.from(`${value}\n`), Buffer.alloc(size, noise)]);
}

/** The value that `contentFor` was given. */
export function valueIn(content: Buffer): string {
  return content.toString("latin1", 0, content.indexOf("\n"));
}

export async function createSubjects(owner: VoltClient): Promise<void> {
  const api = owner.service(VoltAPI);
  const creation = (id: string, kind: string[] = []) => ({
    create: true,
    resource: { id, name: id, description: initial, kind },
  });
  for (const id of [...keysOf("resource"), ...pair]) await api.saveResource(creation(id));
  for (const id of [...keysOf("file"), logId]) await api.saveResource(creation(id, [ResourceKind.file]));
  await owner.service(WireAPI).saveWire({ ...creation(wireId), persist: true });
  await owner.service(SyncAPI).saveSynapse(creation(synapseId));
  for (const id of databaseIds) {
    await api.saveDatabase({ ...creation(id), encrypted: id === "encrypted" });
    const tables =
      "CREATE TABLE IF NOT EXISTS first (value TEXT, padding); CREATE TABLE IF NOT EXISTS second (value TEXT)";
    // A node with a planted fault acknowledges a write before it can be read.
    for (
      let tries = 0;
      tries < 100 &&
      !(await owner.databases.update(id, [tables]).then(
        () => true,
        () => false,
      ));
      tries++
    )
      await sleep(20);
  }
  for (const name of keysOf("secret")) await owner.secrets.put(name, initial);
}

export async function download(client: VoltClient, id: string | FileAddress, options: Options): Promise<Buffer> {
  const blocks: Uint8Array[] = [];
  for await (const block of client.files.download(id, options)) blocks.push(block);
  return Buffer.concat(blocks);
}

/** A share is read by the guest, and the rest by the owner. */
export const readers: Record<Kind, (client: VoltClient, key: string, options: Options) => Promise<string[]>> = {
  async resource(client, resourceId, options) {
    return [(await client.service(VoltAPI).getResource({ resourceId }, options)).resource?.description ?? ""];
  },
  async file(client, key, options) {
    const content = await download(client, key, options);
    const value = valueIn(content);
    return [content.length === 0 ? initial : content.equals(contentFor(value)) ? value : "a torn file"];
  },
  path: async (client, key, options) => [
    String((await client.documents.get(synapseId, key, "$.state.value", options)) ?? initial),
  ],
  secret: async (client, key, options) => [Buffer.from(await client.secrets.get(key, options)).toString()],
  share: (client, resourceId, options) =>
    client
      .service(VoltAPI)
      .getResource({ resourceId }, options)
      .then(
        () => ["shared"],
        (error: unknown) =>
          error instanceof VoltError && error.code === Code.PermissionDenied ? ["revoked"] : Promise.reject(error),
      ),
  async message(client, key, options) {
    const values: string[] = [];
    for await (const { payload } of await client.wires.consumer(key, { ...options, prefetch: 4096 }))
      values.push(Buffer.from(payload).toString());
    return values;
  },
  append: async (client, key, options) =>
    String(await download(client, key, options))
      .split("\n")
      .slice(0, -1),
  edit: async (client, key, options) =>
    Object.keys((await client.documents.get(synapseId, key, "$.edits", options)) ?? {}),
  async row(client, key, options) {
    const sql = `SELECT value FROM (SELECT value FROM first ORDER BY rowid) UNION ALL
      SELECT 'half of a transaction' WHERE (SELECT count(*) FROM first) != (SELECT count(*) FROM second)`;
    return (await client.databases.query(key, sql, options)).map(({ value }) => String(value));
  },
};
