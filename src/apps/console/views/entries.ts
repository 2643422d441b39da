// What a folder holds, whether that is resources or the entries of a folder on the node's disk.

import { hasKind, labelOf } from "../../../base/kinds.js";
import {
  type FileAddress,
  FolderAPI,
  Kind,
  type Resource,
  VoltAPI,
  type VoltClient,
} from "../../../client/browser/index.js";
import { hashOf } from "../components.js";

export interface Entry {
  readonly name: string;
  readonly kind: "folder" | "file" | "wire" | "synapse" | "secret" | "key" | "person" | "other";
  readonly address: FileAddress;
  /** The URL fragment of its view. A file has none. */
  readonly hash: string | undefined;
  readonly size: bigint;
  readonly modified: bigint;
}

/** The kinds for which the console has a view or an icon. */
const shownAs: Partial<Record<string, Entry["kind"]>> = {
  synapse: "synapse",
  "sync-database": "synapse",
  wire: "wire",
  secret: "secret",
  "transit-key": "key",
  identity: "person",
  group: "person",
  folder: "folder",
  file: "file",
};

function kindOf({ kind, contentHash }: Resource): Entry["kind"] {
  return shownAs[labelOf(kind)] ?? (contentHash ? "file" : "other");
}

export function entryOf(resource: Resource): Entry {
  const { id, name, size, modified } = resource;
  const kind = kindOf(resource);
  const hash = ["file", "secret", "key"].includes(kind)
    ? undefined
    : hashOf(kind === "wire" || kind === "synapse" ? kind : "files", id);
  return { name, kind, address: { resourceId: id }, hash, size, modified };
}

export async function entriesIn(
  client: VoltClient,
  id: string,
  names: readonly string[],
  signal: AbortSignal,
): Promise<Entry[]> {
  const entries: Entry[] = [];
  if (!hasKind((await client.resources.get(id)).kind, Kind.linkedFolder))
    entries.push(...(await client.resources.children(id)).map(entryOf));
  else {
    for await (const page of client
      .service(FolderAPI)
      .listEntries({ resourceId: id, filePath: names.join("/"), depth: 1 }, { signal })) {
      for (const { fileName: name, filePath, isDirectory, size, modified } of page.entries) {
        const hash = isDirectory ? hashOf("files", id, ...names, name) : undefined;
        entries.push({
          name,
          kind: isDirectory ? "folder" : "file",
          address: { resourceId: id, filePath },
          hash,
          size,
          modified,
        });
      }
    }
  }
  return entries.sort(
    (a, b) =>
      Number(a.kind === "file") - Number(b.kind === "file") ||
      a.name.localeCompare(b.name, undefined, { numeric: true }),
  );
}

/** What others have let the caller read. */
export async function sharedEntries(client: VoltClient, signal: AbortSignal): Promise<Entry[]> {
  const api = client.service(VoltAPI);
  const { access } = await api.getAccess({ identityDid: client.identityId }, { signal });
  const id = [...new Set(access.map(({ resourceId }) => resourceId))];
  return id.length > 0 ? (await api.getResources({ id }, { signal })).resource.map(entryOf) : [];
}

export function deleteEntry(client: VoltClient, { address }: Entry): Promise<unknown> {
  return address.filePath
    ? client.service(FolderAPI).deleteEntry(address)
    : client.service(VoltAPI).deleteResource({ ...address, recursive: true });
}
