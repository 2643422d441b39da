// A fleet names resources by their paths from the owner's home, since their ids differ from node to node.

import { collect } from "../../base/async/collect.js";
import { failedPrecondition, invalid, quote } from "../../base/errors.js";
import { type Limits, overLimit } from "../../base/limits.js";
import { checkName, comparable, namesOf } from "../../base/names.js";
import { isAliasOrDid } from "../../base/references.js";
import type { PeerSession } from "../../core/jobs/peers.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import type { Reader } from "../../core/store/table.js";
import type { File } from "../../gen/tdx/volt_api/volt/v1/file_pb.js";
import { FolderAPI } from "../../gen/voltmesh/v1/folder_api_pb.js";
import type { FleetParts } from "./parts.js";

type Parts = Pick<FleetParts, "tree" | "ownerId">;

export const joinPaths = (...paths: string[]): string => paths.filter(Boolean).join("/");

/** The form in which a path is stored. */
export function checkPath(field: string, path: string, limits: Limits): string {
  if (path.startsWith("/") || isAliasOrDid(path)) throw invalid(field, "must be a path from the owner's home");
  if (Buffer.byteLength(path) > limits.maxPathBytes) throw overLimit(`${field} is too long`, limits, "maxPathBytes");
  if (namesOf(path).includes("..")) throw invalid(field, 'must not contain ".."');
  return namesOf(path)
    .map((name) => checkName(field, name, limits))
    .join("/");
}

/** Whether these names lead from the owner's home to the resource. */
export function isAt(parts: Parts, reader: Reader, record: ResourceRecord, names: readonly string[]): boolean {
  const name = names.at(-1);
  if (name === undefined) return record.id === parts.ownerId;
  if (comparable(record.name) !== comparable(name)) return false;
  return record.parents.some((id) => {
    const parent = parts.tree.get(reader, id);
    return parent !== undefined && isAt(parts, reader, parent, names.slice(0, -1));
  });
}

export function isAtOrBelow(parts: Parts, reader: Reader, record: ResourceRecord, names: readonly string[]): boolean {
  const ancestors = [...parts.tree.ancestors(reader, record).keys()].flatMap((id) => parts.tree.get(reader, id) ?? []);
  return [record, ...ancestors].some((each) => isAt(parts, reader, each, names));
}

/** Whether the resource is one of the folders on the way to a path, the home included. */
export function isAbove(parts: Parts, reader: Reader, record: ResourceRecord, names: readonly string[]): boolean {
  return names.some((_, count) => isAt(parts, reader, record, names.slice(0, count)));
}

/** Runs `listener` after each commit that changes what is at, below or above one of the paths. */
export function onChangeAt(parts: Parts, paths: () => readonly string[], listener: () => void): void {
  parts.tree.onChange((tx, { before, after }) => {
    const touches = (names: string[]): boolean =>
      [before, after].some((each) => each && (isAtOrBelow(parts, tx, each, names) || isAbove(parts, tx, each, names)));
    if (paths().map(namesOf).some(touches)) tx.afterCommit(listener);
  });
}

/** The resources along a path, as far as they exist. */
export async function resourcesAlong(
  { tree, ownerId }: Parts,
  reader: Reader,
  path: string,
): Promise<ResourceRecord[]> {
  const found: ResourceRecord[] = [];
  for (const name of namesOf(path)) {
    const [child, twin] = await collect(tree.children(reader, found.at(-1)?.id ?? ownerId, name));
    if (twin) throw failedPrecondition(`several resources are named ${quote(name)}; rename one`);
    if (!child) break;
    found.push(child);
  }
  return found;
}

export async function resourceAt(parts: Parts, reader: Reader, path: string): Promise<ResourceRecord | undefined> {
  return (await resourcesAlong(parts, reader, path))[namesOf(path).length - 1];
}

/** Undefined if the resource is not in the owner's home. */
export function pathOf(parts: Parts, reader: Reader, record: ResourceRecord | undefined): string | undefined {
  if (!record || record.id === parts.ownerId) return record && "";
  for (const id of record.parents) {
    const above = pathOf(parts, reader, parts.tree.get(reader, id));
    if (above !== undefined) return joinPaths(above, record.name);
  }
  return undefined;
}

/** What a folder of the owner's holds, each with its path from that folder. */
export async function* filesBelow(
  owner: PeerSession,
  resourceId: string,
  filePath: string,
  signal: AbortSignal,
): AsyncIterable<[path: string, file: File]> {
  const depth = namesOf(filePath).length;
  for await (const { entries } of owner.service(FolderAPI).listEntries({ resourceId, filePath }, { signal }))
    for (const file of entries) yield [file.filePath.split("/").slice(depth).join("/"), file];
}
