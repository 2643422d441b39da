import { invalid, quote } from "../../base/errors.js";
import { isAliasOrDid } from "../../base/references.js";
import type { VoltClient } from "../../client/client.js";

/** Splits the path of a resource that is yet to be made into its folder's reference and its own name. */
export function splitPath(path: string): { folder: string; name: string } {
  const trimmed = path.replace(/\/+$/, "");
  const slash = trimmed.lastIndexOf("/");
  const name = trimmed.slice(slash + 1);
  if (["", ".", ".."].includes(name) || (slash < 0 && isAliasOrDid(name)))
    throw invalid(quote(path), 'must end in a new name; write "./@name" for a name that begins with "@"');
  return { folder: trimmed.slice(0, slash + 1), name };
}

/** The value of --alias, as a resource has it. */
export function aliasesIn(alias: string | undefined): string[] {
  return alias === undefined ? [] : [alias.replace(/^@/, "")];
}

/** The fields of a save that creates the resource at `path`, unless the name is taken. */
export async function creationAt(
  client: VoltClient,
  path: string,
  kind: string,
  alias: string | undefined,
): Promise<{
  create: true;
  uniqueName: true;
  createInParentId: string;
  resource: { name: string; kind: string[]; alias: string[] };
}> {
  const { folder, name } = splitPath(path);
  const resource = { name, kind: [kind], alias: aliasesIn(alias) };
  return { create: true, uniqueName: true, createInParentId: await client.resources.folderId(folder), resource };
}
