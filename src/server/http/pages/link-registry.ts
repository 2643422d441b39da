import { randomUUID } from "node:crypto";
import { Action } from "../../../base/actions.js";
import { notFound, quote } from "../../../base/errors.js";
import { overLimit } from "../../../base/limits.js";
import type { Core } from "../../../core/core.js";
import { jsonTable, keyOf, sortable } from "../../../core/store/table.js";
import { WebAPI } from "../../../gen/voltmesh/v1/web_api_pb.js";
import { type Caller, type Route, unary } from "../../../rpc/route.js";

export type RegistryParts = Pick<Core, "store" | "tree" | "policy" | "sessions" | "audit" | "limits">;

interface LinkRecord {
  readonly resourceId: string;
  readonly filePath: string;
  readonly expiresMs: number;
  readonly madeMs: number;
  readonly maker: string;
  readonly sessionId: string;
}

/** By the maker, the time of expiry, and a random word. A link's id is its key, with spaces between those. */
export const publicLinks = jsonTable<LinkRecord>("public-links");

const keyIn = (id: string): string => keyOf(...id.split(" "));
const idOf = (key: string): string => key.replaceAll("\0", " ");

/** The links that have been made, so that they can be listed and withdrawn. It holds nothing from which a URL follows. */
export class LinkRegistry {
  constructor(private readonly parts: RegistryParts) {}

  /** Returns the link's id. The maker's links that have ended are removed. */
  add(
    { principal: maker, sessionId, isOwner }: Caller,
    link: Omit<LinkRecord, "maker" | "sessionId">,
  ): Promise<string> {
    const { store, limits } = this.parts;
    const key = keyOf(maker, sortable(Math.ceil(link.expiresMs)), randomUUID());
    return store.write(async (tx) => {
      let count = 0;
      for await (const [each, old] of tx.scan(publicLinks, { prefix: keyOf(maker, "") })) {
        if (store.clock.hasEnded(old.expiresMs)) tx.delete(publicLinks, each);
        else if (isOwner) break;
        else if (++count >= limits.maxLinksPerIdentity)
          throw overLimit("you have too many live links", limits, "maxLinksPerIdentity");
      }
      tx.put(publicLinks, key, { ...link, maker, sessionId });
      return idOf(key);
    });
  }

  has(id: string): boolean {
    return this.parts.store.get(publicLinks, keyIn(id)) !== undefined;
  }

  routes(): Route[] {
    const { store, tree, policy, audit } = this.parts;
    return [
      unary(WebAPI.method.listLinks, { access: "session" }, async ({ resourceId }, { caller }) => {
        const resource = policy.require(store, caller, Action.read, resourceId, "resource_id");
        const covering = new Set([resource.id, ...tree.ancestors(store, resource).keys()]);
        const links = [];
        for await (const [key, link] of store.scan(publicLinks, { prefix: "" }))
          if (covering.has(link.resourceId) && this.#controls(caller, link) && this.#isLive(link))
            links.push({ ...link, id: idOf(key), expires: BigInt(Math.floor(link.expiresMs)) });
        return { links };
      }),

      unary(WebAPI.method.deleteLink, { access: "session" }, ({ id }, { caller }) =>
        store.write((tx) => {
          const link = tx.get(publicLinks, keyIn(id));
          if (!link || !this.#controls(caller, link)) throw notFound(`id: you can see no link ${quote(id)}`);
          tx.delete(publicLinks, keyIn(id));
          audit.record(tx, "grant", caller, `withdrew a link to ${quote(link.resourceId)}`);
          return {};
        }),
      ),
    ];
  }

  #controls({ isOwner, principal, scopes, sessionId }: Caller, link: LinkRecord): boolean {
    if (scopes) return link.sessionId === sessionId;
    return (
      isOwner || link.maker === principal || this.parts.tree.get(this.parts.store, link.resourceId)?.owner === principal
    );
  }

  #isLive({ sessionId, expiresMs, madeMs }: LinkRecord): boolean {
    const { store, sessions } = this.parts;
    const session = sessions.get(store, sessionId);
    return session !== undefined && sessions.isLive(store, session) && !store.clock.hasEnded(expiresMs, madeMs);
  }
}
