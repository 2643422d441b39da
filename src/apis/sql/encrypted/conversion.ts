import { randomUUID } from "node:crypto";
import { createReadStream } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { collect } from "../../../base/async/collect.js";
import { quote } from "../../../base/errors.js";
import { addUsage } from "../../../core/quotas.js";
import type { ResourceRecord } from "../../../core/resources/record.js";
import type { SqlParts } from "../parts.js";
import { databasePages, databaseRecords, pageKey } from "../records.js";
import { Snapshot } from "../snapshot.js";
import { pageBytes } from "../sqlite.js";
import { tooLargeForMemory } from "./memory-folder.js";

const pagesPerCommit = 256;
const pollMs = 500;

/** Moves each plain database that must be encrypted into the store, and waits until no plain file of such data is left. */
export async function encryptDatabases(parts: SqlParts, signal: AbortSignal): Promise<void> {
  const { store, tree, encryption, files, wireCopies } = parts;
  const failures: unknown[] = [];
  for (const [id, { encrypted }] of await collect(store.scan(databaseRecords, { prefix: "" }))) {
    const database = tree.get(store, id);
    if (encrypted || !database || !encryption.covers(database)) continue;
    const release = await files.lock(id, signal);
    await encrypt(parts, database, signal)
      .catch((error: unknown) => failures.push(error))
      .finally(release);
  }
  await wireCopies.discardPlain(signal);
  while (await files.hasPlainLeftovers()) await sleep(pollMs, undefined, { signal });
  if (failures.length > 0) throw failures[0];
}

async function encrypt(parts: SqlParts, { id, name }: ResourceRecord, signal: AbortSignal): Promise<void> {
  const { store, tree, files, limits } = parts;
  const plain = store.get(databaseRecords, id);
  if (!plain || plain.encrypted) return;
  if (plain.bytes > limits.maxEncryptedSqlBytes) throw tooLargeForMemory(`the database ${quote(name)}`, limits);
  const file = randomUUID();
  const copy = await files.memory.newFile();
  const unpin = files.sweep.pin(file);
  let bytes = 0;
  try {
    if (plain.bytes > 0) {
      const snapshot = await Snapshot.of(files.requirePresent(plain));
      await snapshot.writeTo(copy.path).finally(() => snapshot.close());
    }
    for await (const block of createReadStream(copy.path, { highWaterMark: pagesPerCommit * pageBytes, signal })) {
      await store.write((tx) => {
        for (let at = 0; at < block.length; at += pageBytes)
          tx.put(databasePages, pageKey(file, 1 + (bytes + at) / pageBytes), block.subarray(at, at + pageBytes));
      });
      bytes += block.length;
    }
    await store.write((tx) => {
      if (tx.get(databaseRecords, id)?.file !== plain.file) return;
      addUsage(tx, tree.resolve(tx, id, "the database").owner, bytes - plain.bytes);
      tx.put(databaseRecords, id, { file, bytes, encrypted: { commits: 0 } });
    });
  } finally {
    unpin();
    await copy.remove();
  }
}
