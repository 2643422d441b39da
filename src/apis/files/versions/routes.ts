import type { MessageInitShape } from "@bufbuild/protobuf";
import { Action } from "../../../base/actions.js";
import { Code, hasCode, notFound, permissionDenied, quote, VoltError } from "../../../base/errors.js";
import type { ResourceRecord } from "../../../core/resources/record.js";
import { keyOf, scanInBatches } from "../../../core/store/table.js";
import { type FileVersionSchema, VersionAPI } from "../../../gen/voltmesh/v1/folder_sync_api_pb.js";
import { type Call, type Caller, type Route, serverStream, unary } from "../../../rpc/route.js";
import { fileFields } from "../entry-fields.js";
import type { Address } from "../find-location.js";
import { joinPath, namesIn } from "../paths.js";
import { pathsFrom, walk } from "../tree-entries.js";
import { TreeWriter, type WriterParts } from "../tree-writer.js";
import { placeOf, type VersionRecord, versionCounts, versionRecords } from "./records.js";

interface Found {
  readonly key: string;
  /** Below what the request named. */
  readonly path: string;
  readonly version: VersionRecord;
}

const session = { access: "session" } as const;
const batchSize = 200;

/** Listing, restoring and deleting the versions that syncs have kept. */
export function versionRoutes(parts: WriterParts): Route[] {
  const { store, tree, policy, versions, limits } = parts;

  /** The policy is asked about the file as it was, in its folder if that is still there. */
  function permits(caller: Caller, action: Action, { key, version }: Pick<Found, "key" | "version">): boolean {
    const { file, wasRestricted } = version;
    if (wasRestricted && !caller.isOwner && caller.principal !== file.owner) return false;
    const { topId } = placeOf(key);
    const isBelowTop = (id: string): boolean => {
      const folder = tree.get(store, id);
      return folder !== undefined && (id === topId || tree.ancestors(store, folder).has(topId));
    };
    // Its id may have been given to another resource since.
    const present = tree.get(store, file.id);
    const id = !present || present.createdMs === file.createdMs ? file.id : key;
    return policy.permits(store, caller, action, { ...file, id, parents: [file.parents.find(isBelowTop) ?? topId] });
  }

  async function* versionsAt({ caller, signal }: Call, { resourceId, filePath }: Address): AsyncIterable<Found> {
    const base = policy.require(store, caller, Action.read, resourceId, "resource_id");
    const names = namesIn(filePath, limits);
    const { record, rest } = await walk(store, parts, caller, base, names, false).catch((error: unknown) =>
      // A file may have taken the place of a folder on the path.
      hasCode(error, Code.FailedPrecondition) ? { record: base, rest: names } : Promise.reject(error),
    );
    const above = pathsFrom(store, tree, record);
    for await (const [topId] of scanInBatches(store, versionCounts, "")) {
      const top = tree.get(store, topId);
      const inTop = above.has(topId) ? [...(above.get(topId) as string[]), ...rest].join("/") : undefined;
      const toTop = top && rest.length === 0 ? pathsFrom(store, tree, top).get(record.id)?.join("/") : undefined;
      if (inTop === undefined && toTop === undefined) continue;
      const prefixes = inTop ? [keyOf(topId, inTop, ""), keyOf(topId, `${inTop}/`)] : [keyOf(topId, "")];
      for (const prefix of prefixes) {
        for await (const [key, version] of scanInBatches(store, versionRecords, prefix)) {
          signal.throwIfAborted();
          const { path } = placeOf(key);
          if (permits(caller, Action.read, { key, version }))
            yield { key, version, path: inTop ? path.slice(inTop.length + 1) : joinPath(toTop ?? "", path) };
        }
      }
    }
  }

  return [
    serverStream(VersionAPI.method.listVersions, session, async (request, call) => {
      let batch: MessageInitShape<typeof FileVersionSchema>[] = [];
      for await (const found of versionsAt(call, request)) {
        if (batch.push(messageOf(found)) < batchSize) continue;
        await call.send({ versions: batch });
        batch = [];
      }
      call.post({ versions: batch });
    }),

    unary(VersionAPI.method.restoreVersion, session, async (request, call) => {
      let found: Found | undefined;
      for await (const each of versionsAt(call, request))
        if (each.path === "" && each.version.id === request.id) found = each;
      if (!found) throw notFound(`there is no version ${quote(request.id)} of that file`);
      const { key } = found;
      const { topId, path } = placeOf(key);
      const guard = { topId, names: path.split("/"), ifVersion: undefined, keepMs: limits.fileVersionLifeMs };
      await store.write(async (tx) => {
        const { file } = tx.get(versionRecords, key) ?? {};
        if (!file) throw notFound("that version has just been removed");
        const writer = new TreeWriter(tx, parts, call.caller);
        const walked = await writer.walkGuarded(guard);
        if (request.ifMissing && walked.rest.length === 0)
          throw new VoltError(Code.AlreadyExists, `${quote(path)} exists`);
        const details = { storeName: "", mode: file.stat?.mode, modifiedMs: modifiedMsOf(file) };
        await writer.write(walked, (old) => ({ ...fileFields(old, details), content: file.content }), guard);
      });
      return {};
    }),

    unary(VersionAPI.method.deleteVersions, session, async (request, call) => {
      const keys: string[] = [];
      for await (const found of versionsAt(call, request)) {
        if (!permits(call.caller, Action.delete, found))
          throw permissionDenied(`you lack ${Action.delete} for some of those versions`);
        keys.push(found.key);
      }
      const total = { count: 0n, bytes: 0n };
      for (let at = 0; at < keys.length; at += batchSize) {
        const dropped = await store.write((tx) =>
          keys.slice(at, at + batchSize).flatMap((key) => versions.drop(tx, key) ?? []),
        );
        total.count += BigInt(dropped.length);
        for (const { file } of dropped) total.bytes += BigInt(file.content.size);
      }
      return total;
    }),
  ];
}

function modifiedMsOf({ stat, modifiedMs }: ResourceRecord): number {
  return stat?.modifiedMs ?? modifiedMs;
}

function messageOf({ path, version }: Found): MessageInitShape<typeof FileVersionSchema> {
  const { id, file, keptMs, lifeMs, isDeleted, actor } = version;
  return {
    id,
    filePath: path,
    size: BigInt(file.content.size),
    sha256: file.content.hash,
    modified: BigInt(modifiedMsOf(file)),
    kept: BigInt(keptMs),
    expires: BigInt(keptMs + lifeMs),
    deleted: isDeleted,
    actor,
  };
}
