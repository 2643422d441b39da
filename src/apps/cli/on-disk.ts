// The commands on resources, for paths in a linked or mirrored folder. Each returns whether it handled the path.

import { create } from "@bufbuild/protobuf";
import { collect } from "../../base/async/collect.js";
import {
  Code,
  failedPrecondition,
  hasCode,
  invalid,
  messageOf,
  notFound,
  quote,
  VoltError,
} from "../../base/errors.js";
import type { VoltClient } from "../../client/client.js";
import type { FileAddress } from "../../client/files.js";
import { type File, FileSchema } from "../../gen/tdx/volt_api/volt/v1/file_pb.js";
import { FolderAPI } from "../../gen/voltmesh/v1/folder_api_pb.js";
import { splitPath } from "./new-resource.js";
import { emitJson, emitLine, emitList, jsonOf } from "./output.js";
import { addressOf, onDisk } from "./remote-path.js";
import { requireComplete, withTransferContext } from "./transfer/context.js";
import { RemoteSide } from "./transfer/remote-side.js";
import { below, type Item, parentOf } from "./transfer/side.js";
import { Transfer } from "./transfer/transfer.js";

/** A mirror's entries are resources, and are listed as such. */
export async function listLinked(client: VoltClient, path: string, json: boolean): Promise<boolean> {
  const found = await onDisk(client, path);
  if (!found) return false;
  const { address, file } = found;
  const batches = file.isDirectory
    ? await collect(client.service(FolderAPI).listEntries({ ...address, depth: 1 }))
    : [];
  const files = file.isDirectory ? batches.flatMap(({ entries }) => entries) : [file];
  if (files.some(({ resourceId }) => resourceId)) return false;
  await emitList(FileSchema, files, json, ({ isDirectory, isSpecial, linkTarget, size, fileName }) => {
    const kind = isDirectory ? "folder" : linkTarget ? "link" : isSpecial ? "other" : "file";
    return ["-", kind, kind === "file" ? String(size) : "-", linkTarget ? `${fileName} -> ${linkTarget}` : fileName];
  });
  return true;
}

export async function makeOnDisk(client: VoltClient, path: string, parents: boolean, json: boolean): Promise<boolean> {
  let { folder } = splitPath(path);
  let above = await onDisk(client, folder);
  while (!above && parents && /[^/.]\/+[^/]/.test(folder)) {
    ({ folder } = splitPath(folder));
    above = await onDisk(client, folder);
  }
  if (!above) return false;
  if (!parents && (await onDisk(client, path))) throw new VoltError(Code.AlreadyExists, `${quote(path)} exists`);
  const request = { ...(await client.resources.locate(path)), make: { case: "folder", value: true } as const };
  await emitEntry((await client.service(FolderAPI).saveEntry(request)).entry, path, json);
  return true;
}

export async function removeOnDisk(client: VoltClient, path: string, recursive: boolean): Promise<boolean> {
  const address = await client.resources
    .locate(path)
    .catch((error: unknown) => (hasCode(error, Code.InvalidArgument) ? Promise.reject(error) : undefined));
  // Look up the parent, so that a symbolic link is removed and not its target.
  const trimmed = path.replace(/(\/\.?)+$/, "");
  const parent = trimmed.includes("/") ? await onDisk(client, splitPath(trimmed).folder) : undefined;
  if (!parent || !address) return false;
  try {
    await client.service(FolderAPI).deleteEntry(address);
  } catch (error) {
    if (!hasCode(error, Code.FailedPrecondition) || !error.message.includes("not empty")) throw error;
    if (!recursive) throw new VoltError(error.code, `${quote(path)} is not empty; -r deletes all that it holds`);
    await withTransferContext({ resumes: false }, async (context) => {
      const side = new RemoteSide(client, address, path, context);
      const transfer = new Transfer(side, side, context);
      await transfer.removeAll(await side.list());
      requireComplete(transfer.outcome);
    });
  }
  return true;
}

/** The content passes through this command. A move deletes each original only once all have been copied. */
export async function copyOnDisk(
  client: VoltClient,
  path: string,
  to: string,
  { moves, recursive, json }: { readonly moves: boolean; readonly recursive: boolean; readonly json: boolean },
): Promise<boolean> {
  const [source, into] = await Promise.all([onDisk(client, path), onDisk(client, to)]);
  const beside = into || !/[^/.]\/+[^/]/.test(to) ? undefined : await onDisk(client, splitPath(to).folder);
  if (moves && source?.isTop) return false;
  if (!source && !into && !beside) return false;

  await withTransferContext({ resumes: false }, async (context) => {
    const from = new RemoteSide(client, source?.address ?? (await client.resources.locate(path)), path, context);
    const original = await from.describe();
    if (moves && source && (await isLink(client, source.address)))
      throw invalid(quote(path), "is a symbolic link, which cannot be made anew on the node's disk");
    if (original.isDirectory && !recursive) throw invalid(quote(path), "is a folder; -r copies all that it holds");
    const sideAt = async (location: string): Promise<RemoteSide> =>
      new RemoteSide(client, await addressOf(client, location, true), location, context);
    const there = await (await sideAt(to)).find();
    if (!there && to.endsWith("/")) throw notFound(`there is no ${quote(to)}`);
    const target = await sideAt(there?.isDirectory ? below(to || ".", original.fileName) : to);
    if (await target.find()) throw new VoltError(Code.AlreadyExists, `${quote(target.nameOf(""))} exists`);
    if (source && `${(into ?? beside)?.file.absolutePath}/`.startsWith(`${original.absolutePath}/`))
      throw invalid(quote(to), `lies inside ${quote(path)}`);

    const copying = new Transfer(from, target, context);
    const items = await copying.run();
    requireComplete(copying.outcome);
    if (moves) {
      const deleting = new Transfer(from, from, context);
      try {
        await deleting.removeAll(items, (item) => requireUnchanged(from, item));
        requireComplete(deleting.outcome);
      } catch (error) {
        const state = `all was copied to ${quote(target.nameOf(""))}, but not all of ${quote(path)} could be deleted`;
        throw new VoltError(Code.Aborted, `${state}: ${messageOf(error)}`);
      }
    }
    context.progress.close();
    await emitEntry(await target.describe(), target.nameOf(""), json);
  });
  return true;
}

/** GetFile follows a symbolic link, so only the parent's listing shows that an entry is one. */
async function isLink(client: VoltClient, { resourceId, filePath = "" }: FileAddress): Promise<boolean> {
  if (!filePath) return false;
  const siblings = await collect(
    client.service(FolderAPI).listEntries({ resourceId, filePath: parentOf(filePath), depth: 1 }),
  );
  return siblings.some(({ entries }) => entries.some((entry) => entry.filePath === filePath && entry.linkTarget));
}

async function requireUnchanged(side: RemoteSide, { kind, path, tag, size }: Item): Promise<void> {
  if (kind === "other") throw failedPrecondition("it is not a file, so it stays");
  const now = kind === "file" ? await side.describe(path) : undefined;
  if (now && (now.tag !== tag || now.size !== BigInt(size)))
    throw new VoltError(Code.Aborted, "it changed during the move, so it stays");
}

/** An entry of a linked folder has no id, so its path stands for it. */
function emitEntry(entry: File | undefined, path: string, json: boolean): Promise<void> {
  return json ? emitJson(jsonOf(FileSchema, entry ?? create(FileSchema))) : emitLine(entry?.resourceId || path);
}
