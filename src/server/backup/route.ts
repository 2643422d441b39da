import { open } from "node:fs/promises";
import type { ContentFiles } from "../../apis/files/content/content-files.js";
import { encryptedMark, referenceCounts } from "../../apis/files/content/records.js";
import { failedPrecondition, permissionDenied, systemCode } from "../../base/errors.js";
import type { Core } from "../../core/core.js";
import type { Collaborators } from "../../core/feature.js";
import type { Scrubber } from "../../core/store/scrubber.js";
import { everything } from "../../core/store/table.js";
import { AdminAPI } from "../../gen/voltmesh/v1/admin_api_pb.js";
import { type Route, serverStream } from "../../rpc/route.js";
import { migrations } from "../data-folder.js";
import type { KeyFile } from "../key-file.js";
import { type About, type ArchiveEntry, writeArchive } from "./archive.js";

interface Parts extends Pick<Collaborators, "backUpDatabases"> {
  readonly keyFile: KeyFile;
  readonly scrubber: Scrubber;
  readonly files: ContentFiles;
}

const blockBytes = 256 * 1024;

/** Sends the node as it was at one moment. One scan shows the store at that moment, and no file is swept meanwhile. */
export function backupRoute(
  { store, audit, nodeId, now, log }: Core,
  { keyFile, scrubber, files, backUpDatabases }: Parts,
): Route {
  async function* entries(): AsyncIterable<ArchiveEntry> {
    const about: About = { id: nodeId, format: migrations.length + 1, timeMs: now() };
    yield { kind: "about", name: "", body: Buffer.from(JSON.stringify(about)) };
    yield { kind: "key", name: "", body: Buffer.from(keyFile.text) };
    const databases = backUpDatabases();
    try {
      for await (const [name, body] of store.scan(everything, { prefix: "" })) {
        // Encryption may be turned off, and a file be replaced, while this runs. So the restored node checks again.
        if (!name.startsWith(encryptedMark.prefix)) yield { kind: "record", name, body };
        if (name.startsWith(referenceCounts.prefix)) yield* blocksOf(files, name.slice(referenceCounts.prefix.length));
        const database = await databases.fileFor(name, body);
        if (!database) continue;
        if (!database.blocks) yield { kind: "missing", name: database.name, body: Buffer.of() };
        for await (const block of database.blocks ?? []) yield { kind: "block", name: database.name, body: block };
      }
    } finally {
      await databases.close();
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
    const unpin = files.pinAll();
    try {
      for await (const block of writeArchive(entries())) await call.send({ block });
    } finally {
      unpin();
    }
  });
}

/** An append file may have grown since the moment. As after a crash, only its committed length counts. */
async function* blocksOf(files: ContentFiles, name: string): AsyncIterable<ArchiveEntry> {
  const handle = await open(files.pathOf(name)).catch((error: unknown) => {
    if (systemCode(error) !== "ENOENT") throw error;
  });
  if (!handle) return yield { kind: "missing", name, body: Buffer.of() };
  try {
    let left = (await handle.stat()).size;
    do {
      const { buffer, bytesRead } = await handle.read(Buffer.allocUnsafe(Math.min(left, blockBytes)));
      left = bytesRead === 0 ? 0 : left - bytesRead;
      yield { kind: "block", name, body: buffer.subarray(0, bytesRead) };
    } while (left > 0);
  } finally {
    await handle.close();
  }
}
