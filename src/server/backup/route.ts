import { encryptedMark, holders } from "../../apis/files/content/records.js";
import { Code, failedPrecondition, hasCode, permissionDenied, systemCode } from "../../base/errors.js";
import type { Collaborators } from "../../core/feature.js";
import type { Content } from "../../core/resources/record.js";
import type { Scrubber } from "../../core/store/scrubber.js";
import { everything } from "../../core/store/table.js";
import { AdminAPI } from "../../gen/voltmesh/v1/admin_api_pb.js";
import { type Route, serverStream } from "../../rpc/route.js";
import { migrations } from "../data-folder.js";
import type { KeyFile } from "../key-file.js";
import { type About, type ArchiveEntry, writeArchive } from "./archive.js";

/** Sends the node as it was at one moment. One scan shows the store at that moment, and no file is swept meanwhile. */
export function backupRoute(node: Collaborators, keyFile: KeyFile, scrubber: Scrubber): Route {
  const { store, contentStore, backUpDatabases, audit, nodeId, now, log } = node;

  async function* entries(): AsyncIterable<ArchiveEntry> {
    const about: About = { id: nodeId, format: migrations.length + 1, timeMs: now() };
    yield { kind: "about", name: "", body: Buffer.from(JSON.stringify(about)) };
    yield { kind: "key", name: "", body: Buffer.from(keyFile.text) };
    const databases = backUpDatabases();
    /** The longest content in each append file. The holders of any other file follow each other. */
    const appended = new Map<string, Content>();
    let lastHash = "";
    try {
      for await (const [name, body] of store.scan(everything, { prefix: "" })) {
        // Encryption may be turned off, and a file be replaced, while this runs. So the restored node checks again.
        if (name.startsWith(encryptedMark.prefix)) continue;
        const value = decrypted(name, body);
        yield value ? { kind: "record", name, body } : missing(name);
        const database = value && databases.fileFor(name, value);
        if (database) yield* fileEntries(database.name, database.blocks);
        if (!value || !name.startsWith(holders.prefix)) continue;
        const content = holders.decode(value);
        if (content.file) {
          if (content.size >= (appended.get(content.file)?.size ?? 0)) appended.set(content.file, content);
        } else if (content.hash !== lastHash) {
          lastHash = content.hash;
          yield* fileEntries(content.hash, contentStore.verifiedCopy(content));
        }
      }
      for (const [name, content] of appended) yield* fileEntries(name, contentStore.verifiedCopy(content));
    } finally {
      await databases.close();
    }
  }

  function decrypted(key: string, bytes: Buffer): Buffer | undefined {
    try {
      return store.cipher.fromDisk(key, bytes);
    } catch {
      return undefined;
    }
  }

  return serverStream(AdminAPI.method.backUp, { access: "session" }, async (_request, call) => {
    // It holds the node's key, so no privilege can stand for being the owner.
    if (!call.caller.isOwner) throw permissionDenied("only the node's owner may back it up");
    if (store.sharing) throw failedPrecondition("a pool's data is in JetStream; back that up, and the pool's key file");
    if (call.credentials.tunnelled)
      throw failedPrecondition("a backup is not sent through a Volt tunnel; use `voltmesh backup`");
    // A full disk is a reason for a backup, and must not prevent one.
    await audit.note("privileged", call.caller, "BackUp").catch((error: unknown) => {
      log.warn({ err: error, sessionId: call.caller.sessionId }, "a backup is taken, and could not be audited");
    });
    await scrubber.scrub(call.signal);
    const unpin = contentStore.files.pinAll();
    try {
      for await (const block of writeArchive(entries())) await call.send({ block });
    } finally {
      unpin();
    }
  });
}

function missing(name: string): ArchiveEntry {
  return { kind: "missing", name, body: Buffer.of() };
}

/** One file that is damaged must not keep the rest from being saved. */
async function* fileEntries(name: string, blocks: AsyncIterable<Buffer>): AsyncIterable<ArchiveEntry> {
  let isEmpty = true;
  try {
    for await (const body of blocks) {
      isEmpty = false;
      yield { kind: "block", name, body };
    }
    if (isEmpty) yield { kind: "block", name, body: Buffer.of() };
  } catch (error) {
    if (!hasCode(error, Code.DataLoss) && systemCode(error) !== "EIO") throw error;
    yield missing(name);
  }
}
