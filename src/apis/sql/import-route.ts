import { open } from "node:fs/promises";
import { Action } from "../../base/actions.js";
import { Code, failedPrecondition, invalid, quote, VoltError } from "../../base/errors.js";
import { overLimit } from "../../base/limits.js";
import { checkName } from "../../base/names.js";
import {
  type SqlImportCSVRequestSchema,
  type SqlImportCSVResponseSchema,
  SqliteDatabaseAPI,
} from "../../gen/tdx/volt_api/data/v1/sqlite_database_api_pb.js";
import { bidiStream, type Route, type StreamCall } from "../../rpc/route.js";
import { auditorOf } from "./auditing.js";
import type { Imported, ImportOptions } from "./csv/import.js";
import { tooLargeForMemory } from "./encrypted/memory-folder.js";
import type { SqlParts } from "./parts.js";
import { SqlSession } from "./session.js";
import { Target } from "./target.js";
import type { TemporaryFile } from "./temporary-file.js";

type ImportCall = StreamCall<typeof SqlImportCSVRequestSchema, typeof SqlImportCSVResponseSchema>;

/** The file is received whole before the database is locked, since its types are known only at its end. */
export function importRoute(parts: SqlParts): Route {
  const { files, limits } = parts;
  return bidiStream(SqliteDatabaseAPI.method.importCSV, { access: "session" }, async (call) => {
    const first = (await call.read())?.payload;
    if (first?.case !== "configuration") throw invalid("configuration", "is required in the first message");
    const options = first.value;
    const target = new Target(parts, call, options.databaseId);
    target.requireNoView();
    target.hold("write");
    checkName("table_name", options.tableName, limits);
    const blocks = options.sourceResourceId
      ? storedBlocks(parts, call, options.sourceResourceId)
      : uploadedBlocks(call);
    const file = await files.temporary(target.sourceId);
    const { rows, columns, notes } = await receive(parts, target, blocks, file)
      .then(() => storeRows(parts, call, target, file.path, options))
      .finally(file.remove);
    call.post({ status: {}, rowCount: BigInt(rows), totalRows: BigInt(rows), column: columns, notes });
  });
}

function storeRows(
  parts: SqlParts,
  call: ImportCall,
  target: Target,
  path: string,
  options: ImportOptions,
): Promise<Imported> {
  return SqlSession.run(parts, call, target, true, async (session) => {
    session.allow(0, "maxSqlCallMs");
    session.runner.onProgress = (done, total) =>
      call.congested || call.post({ rowCount: BigInt(done), totalRows: BigInt(total) });
    const audit = auditorOf(parts, call.caller, target.sourceId, () => `an import into ${quote(options.tableName)}`);
    const imported = await session.ask("importCsv", path, options).catch(audit.failure);
    await audit.note("write");
    await session.commit();
    return imported;
  });
}

function storedBlocks(
  { store, policy, blobStore }: SqlParts,
  call: ImportCall,
  reference: string,
): AsyncIterable<Uint8Array> {
  const { content } = policy.hold(store, call, Action.read, reference, "source_resource_id");
  if (!content) throw failedPrecondition(`source_resource_id: ${quote(reference)} has no content in the node's store`);
  return blobStore.read(content, call.signal);
}

async function* uploadedBlocks(call: ImportCall): AsyncIterable<Uint8Array> {
  for (let request = await call.read(); request; request = await call.read()) {
    const { payload } = request;
    if (payload.case === "configuration") throw invalid("configuration", "belongs in the first message only");
    if (payload.case === "block") yield payload.value;
    else if (payload.case === "abort" && payload.value)
      throw new VoltError(Code.Cancelled, "the import was aborted, and changed nothing");
    else if (payload.value) return;
  }
}

async function receive(
  parts: SqlParts,
  target: Target,
  blocks: AsyncIterable<Uint8Array>,
  { path, isInMemory }: TemporaryFile,
): Promise<void> {
  const { store, quotas, limits } = parts;
  const { owner } = target.named;
  let bytes = 0;
  const handle = await open(path, "w");
  const unpin = quotas.pin(owner, { name: path, bytes: () => bytes });
  try {
    for await (const block of blocks) {
      if (bytes + block.length > limits.maxImportBytes)
        throw overLimit("the file is too large", limits, "maxImportBytes", "import it in parts");
      if (!quotas.allows(store, owner, block.length)) throw quotas.refusal(owner);
      if (!isInMemory) store.database.reserve.requireRoom(handle, block.length);
      else if (bytes + block.length > limits.maxEncryptedSqlBytes) throw tooLargeForMemory("the file", limits);
      bytes += block.length;
      await handle.writeFile(block);
    }
  } finally {
    unpin();
    await handle.close();
  }
}
