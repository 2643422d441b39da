// What makes the node listen, dial or show a folder. It is kept apart from the resources, so that no save or copy can.

import type { Tree } from "../../core/resources/tree.js";
import type { Store } from "../../core/store/store.js";
import { jsonTable } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";

/** Requests for a name or a path, and where they go. */
export interface Forwarder {
  readonly kind: "forwarder";
  /** Empty for the node's own names. */
  readonly domain: string;
  /** "/prefix", or empty. */
  readonly path: string;
  /** "host:port", as the target dials it. */
  readonly address: string;
  /** The attached node that dials it. Empty for this one. */
  readonly targetId: string;
  readonly forwardHost: boolean;
  readonly keepPath: boolean;
}

export interface FolderOptions {
  readonly cacheSeconds: number;
  readonly catchAll: string;
  readonly listsFolders: boolean;
}

/** A folder that is served on a port of its own. */
export interface FileServer extends FolderOptions {
  readonly kind: "server";
  readonly host: string;
  readonly port: number;
  readonly enabled: boolean;
}

/** A folder, or a server on the node's network, that one relay may show. */
export interface Publication extends FolderOptions {
  readonly kind: "publication";
  /** Empty for this node's own port. */
  readonly relayId: string;
  readonly forwarderId: string;
  readonly domain: string;
  readonly path: string;
  /** "host:port". Empty for a folder. */
  readonly address: string;
}

export type Site = (Forwarder | FileServer | Publication) & { readonly id: string };

const table = jsonTable<Site>("sites");

/** All sites, by the id of their resource. They are few, and each request is matched against them. */
export class SiteRecords {
  readonly #all = new Map<string, Site>();
  readonly #listeners: ((before: Site | undefined, after: Site | undefined) => void)[] = [];

  static async open(store: Store, tree: Tree): Promise<SiteRecords> {
    const records = new SiteRecords();
    for await (const [id, site] of store.scan(table, { prefix: "" })) records.#all.set(id, site);
    tree.onChange((tx, { before, after }) => {
      if (before && !after && tx.get(table, before.id)) records.#change(tx, before.id, undefined);
    });
    store.follow(table, (tx, before, after) =>
      tx.afterCommit(() => records.#apply((after ?? before)?.id ?? "", after)),
    );
    return records;
  }

  get size(): number {
    return this.#all.size;
  }

  get(id: string): Site | undefined {
    return this.#all.get(id);
  }

  of<K extends Site["kind"]>(kind: K): Extract<Site, { kind: K }>[] {
    return [...this.#all.values()].filter((site): site is Extract<Site, { kind: K }> => site.kind === kind);
  }

  save(tx: Transaction, site: Site): void {
    this.#change(tx, site.id, site);
  }

  /** The listener runs after each commit. */
  onChange(listener: (before: Site | undefined, after: Site | undefined) => void): void {
    this.#listeners.push(listener);
  }

  #change(tx: Transaction, id: string, site: Site | undefined): void {
    if (site) tx.put(table, id, site);
    else tx.delete(table, id);
    tx.afterCommit(() => this.#apply(id, site));
  }

  #apply(id: string, site: Site | undefined): void {
    const before = this.#all.get(id);
    if (site) this.#all.set(id, site);
    else this.#all.delete(id);
    for (const listener of this.#listeners) listener(before, site);
  }
}

/** What a publication's forwarder names as its host. No name server knows it. */
export function hostOfPublication(id: string): string {
  return `${id}.published.invalid`;
}

export function leadsToPublication({ address }: Forwarder): boolean {
  return address.endsWith(`${hostOfPublication("")}:80`);
}

/** A site's domain and path, in the form in which they are compared. */
export function placeOf({ domain, path }: { domain: string; path: string }): { domain: string; path: string } {
  return { domain: domain.toLowerCase().replace(/\.$/, ""), path: path.replace(/\/+$/, "") };
}
