// What a folder holds, whether that is resources or the entries of a folder on the node's disk.

import { collect } from "../../../../base/async/collect.js";
import { hasKind, labelOf } from "../../../../base/kinds.js";
import {
  type Access,
  type File as DiskFile,
  FolderAPI,
  Kind,
  PolicyDecision,
  type Resource,
  VoltAPI,
  type VoltClient,
} from "../../../../client/browser/index.js";
import { hashOf } from "../../route.js";
import { plainMessage } from "../../wording.js";

export interface Entry {
  readonly name: string;
  readonly kind: "folder" | "file" | "wire" | "synapse" | "database" | "secret" | "key" | "person" | "other";
  /** `filePath` is empty for a resource. */
  readonly address: { readonly resourceId: string; readonly filePath: string };
  /** The URL fragment of its view. A file has none. */
  readonly hash: string | undefined;
  readonly owner: string;
  readonly size: bigint;
  readonly modified: bigint;
  /** It is a folder of the node's disk, which a deletion only unlinks. */
  readonly isLink?: boolean;
}

export interface Listing {
  readonly entries: Entry[];
  /** The files lie on the node's disk, and cannot be renamed or moved. */
  readonly isOnDisk: boolean;
}

/** The kinds for which the console has a view or an icon. */
const shownAs: Partial<Record<string, Entry["kind"]>> = {
  synapse: "synapse",
  "sync-database": "synapse",
  wire: "wire",
  database: "database",
  view: "database",
  secret: "secret",
  "transit-key": "key",
  identity: "person",
  group: "person",
  folder: "folder",
  file: "file",
};
export const maxFound = 200;

export const keyOf = ({ address }: Entry): string => `${address.resourceId}/${address.filePath}`;
const isLinked = ({ kind }: Resource): boolean => hasKind(kind, Kind.linkedFolder, Kind.mirroredFolder);

export function entryOf(resource: Resource): Entry {
  const { id, name, size, modified, owner, contentHash } = resource;
  const kind = shownAs[labelOf(resource.kind)] ?? (contentHash ? "file" : "other");
  const view = ["wire", "synapse", "database"].includes(kind) ? kind : "files";
  const hash = ["file", "secret", "key"].includes(kind) ? undefined : hashOf(view, id);
  return {
    name,
    kind,
    address: { resourceId: id, filePath: "" },
    hash,
    owner,
    size,
    modified,
    isLink: isLinked(resource),
  };
}

async function onDisk(
  client: VoltClient,
  address: Entry["address"],
  depth: number,
  signal?: AbortSignal,
): Promise<DiskFile[]> {
  const pages = await collect(client.service(FolderAPI).listEntries({ ...address, depth }, { signal }));
  return pages.flatMap(({ entries }) => entries);
}

export async function isFolderOnDisk(client: VoltClient, resourceId: string): Promise<boolean> {
  return (await client.service(VoltAPI).getResourceAncestors({ resourceId, includeResourceId: true })).ancestor.some(
    isLinked,
  );
}

export async function listFolder(
  client: VoltClient,
  id: string,
  names: readonly string[],
  signal: AbortSignal,
): Promise<Listing> {
  const folder = await client.resources.get(id);
  if (!hasKind(folder.kind, Kind.linkedFolder))
    return { entries: (await client.resources.children(id)).map(entryOf), isOnDisk: await isFolderOnDisk(client, id) };
  const files = await onDisk(client, { resourceId: id, filePath: names.join("/") }, 1, signal);
  const entries = files.map(({ fileName: name, filePath, isDirectory, size, modified }): Entry => {
    const hash = isDirectory ? hashOf("files", id, ...names, name) : undefined;
    return {
      name,
      kind: isDirectory ? "folder" : "file",
      address: { resourceId: id, filePath },
      hash,
      owner: folder.owner,
      size,
      modified,
    };
  });
  return { entries, isOnDisk: true };
}

/** Resources at any depth whose name has this text. */
export async function findBelow(
  client: VoltClient,
  resourceId: string,
  text: string,
  signal: AbortSignal,
): Promise<Entry[]> {
  const request = { resourceId, name: `*${text}*`, pageSize: maxFound };
  return (await client.service(VoltAPI).getResourceDescendants(request, { signal })).descendant.map(entryOf);
}

/** What others have let the caller read. A fleet's rules are not among a device's, so there it is whatever can be read. */
export async function sharedEntries(
  client: VoltClient,
  rules: readonly Access[] | undefined,
  signal: AbortSignal,
): Promise<Entry[]> {
  const id = [
    ...new Set(rules?.flatMap(({ resourceId, decision }) => (decision === PolicyDecision.PERMIT ? resourceId : []))),
  ];
  if (rules && id.length === 0) return [];
  const request = rules ? { id } : { name: ["*"], pageSize: maxFound };
  const { resource } = await client.service(VoltAPI).getResources(request, { signal });
  return resource.map(entryOf).filter(({ kind }) => rules || kind !== "person");
}

export async function deleteEntry(client: VoltClient, { address, kind }: Entry): Promise<void> {
  if (!address.filePath)
    return void (await client.service(VoltAPI).deleteResource({ resourceId: address.resourceId, recursive: true }));
  const inside = kind === "folder" ? await onDisk(client, address, 0) : [];
  for (const { filePath } of [...inside.reverse(), address])
    await client.service(FolderAPI).deleteEntry({ ...address, filePath });
}

/** Does `work` for each, and then throws one error that names all that failed. */
export async function forEach(entries: readonly Entry[], work: (entry: Entry) => Promise<unknown>): Promise<void> {
  const problems: string[] = [];
  for (const entry of entries)
    await work(entry).catch((error: unknown) => problems.push(`${entry.name}: ${plainMessage(error)}`));
  if (problems.length > 0) throw new Error(problems.join(" "));
}

/** Without the spaces around it. It throws the rule that the name breaks. */
export function checkedName(given = ""): string {
  const name = given.trim();
  if (name === "") throw new Error("A name needs more than spaces.");
  if (name.includes("/") || name === "." || name === "..")
    throw new Error("A name cannot contain “/”, or be “.” or “..”.");
  return name;
}

export function nameTaken(name: string): Error {
  return new Error(`There is already something named “${name}” there.`);
}

/** The name that a two-way sync's conflict copy is a copy of. */
export function originalOf({ name, kind }: Entry): string | undefined {
  const [, stem, extension = ""] = /^(.*)\.conflict-[\w-]+-\d{8}-\d{6}(\.[^.]*)?$/.exec(name) ?? [];
  return stem === undefined || kind !== "file" ? undefined : stem + extension;
}
