import { Code, failedPrecondition, hasCode, invalid, notFound, quote, unlessForbidden } from "../base/errors.js";
import { takesChildren } from "../base/kinds.js";
import { namesOf } from "../base/names.js";
import { isAliasOrDid } from "../base/references.js";
import type { VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Resource } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { ServiceClient } from "../rpc/service-client.js";
import type { FileAddress } from "./files.js";

const pageSize = 1000;

/**
 * Finds resources by reference: a path from the caller's home ("notes/a.txt"), a path from the node's root
 * ("/alice/notes"), or an id or "@alias" that a path may follow.
 */
export class Resources {
  constructor(
    private readonly api: ServiceClient<typeof VoltAPI>,
    private readonly rootId: string,
    private readonly homeId: string,
  ) {}

  async get(reference: string): Promise<Resource> {
    return (await this.api.getResource({ resourceId: await this.idOf(reference) })).resource as Resource;
  }

  /** What to put in a request's id field. A lone id or alias comes back as it is, so this needs no right to read it. */
  async idOf(reference: string): Promise<string> {
    const names = namesIn(reference);
    let id = reference.startsWith("/") ? this.rootId : this.homeId;
    for (const [index, name] of names.entries()) {
      const leads = index === 0 && reference.startsWith(name);
      const next = leads ? await this.#start(name) : (await this.child(id, name))?.id;
      if (!next) throw notFound(`there is no ${quote(reference)}, or it is not shared with you`);
      id = next;
    }
    return id || throwNoHome();
  }

  /** Where a reference starts, and the path from there, as file calls take them. It may be new, or in a linked folder. */
  async locate(reference: string): Promise<Required<FileAddress>> {
    const names = namesIn(reference);
    const [first, ...rest] = names;
    if (first && reference.startsWith(first) && (await this.#start(first)) === first)
      return { resourceId: first, filePath: rest.join("/") };
    return {
      resourceId: reference.startsWith("/") ? this.rootId : this.homeId || throwNoHome(),
      filePath: names.join("/"),
    };
  }

  /** As `idOf`, but it must be a folder. The Volt API would let even a file have children. */
  async folderId(reference: string): Promise<string> {
    const id = await this.idOf(reference);
    const resource = await this.#readable(id);
    if (resource && !takesChildren(resource.kind)) throw failedPrecondition(`${quote(reference)} is not a folder`);
    return id;
  }

  /** The children that the caller may read, by name. */
  async children(parentId: string): Promise<Resource[]> {
    const children: Resource[] = [];
    let pageToken = "";
    do {
      const page = await this.api.getResourceDescendants({ resourceId: parentId, depth: 1, pageSize, pageToken });
      children.push(...page.descendant);
      pageToken = page.nextPageToken;
    } while (pageToken);
    return children;
  }

  /** The child with this name, if there is one. Several are an error. */
  async child(parentId: string, name: string): Promise<Resource | undefined> {
    const { descendant } = await this.api.getResourceDescendants({ resourceId: parentId, depth: 1, name });
    // The node takes a "*" in the name as a wildcard.
    const found = descendant.filter((child) => child.name.normalize() === name.normalize());
    if (found.length <= 1) return found[0];
    const ids = found.map((child) => child.id).join(", ");
    throw failedPrecondition(`several resources there are named ${quote(name)}; use an id: ${ids}`);
  }

  /** A name in the home comes before an id, since anyone who creates a resource can choose its id. */
  async #start(name: string): Promise<string | undefined> {
    if (isAliasOrDid(name)) return name;
    const child = this.homeId ? await this.child(this.homeId, name).catch(unlessForbidden) : undefined;
    if (child) return child.id;
    try {
      await this.#readable(name);
      return name;
    } catch (error) {
      if (hasCode(error, Code.NotFound)) return undefined;
      throw error;
    }
  }

  /** Undefined if it exists but the caller may not read it: other rights on it may still be there. */
  async #readable(resourceId: string): Promise<Resource | undefined> {
    return (await this.api.getResource({ resourceId }).catch(unlessForbidden))?.resource;
  }
}

function namesIn(reference: string): string[] {
  const names = namesOf(reference);
  if (names.includes(".."))
    throw invalid(quote(reference), 'must not contain "..": a resource can have several parents');
  return names;
}

function throwNoHome(): never {
  throw failedPrecondition("this session has no home folder; name the resource by id or @alias");
}
