import type { IncomingMessage, ServerResponse } from "node:http";
import type { Duplex } from "node:stream";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { overLimit } from "../../base/limits.js";
import { commonNeeds, type Needs } from "../../core/feature.js";
import type { SaveHttpForwarderRequestSchema } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { FolderOptions, SiteRecords } from "./records.js";

/** A node that shows sites, as one that publishes there sees it: a relay, or this node itself. */
export interface Publisher {
  saveForwarder(request: MessageInitShape<typeof SaveHttpForwarderRequestSchema>): Promise<{ id: string; url: string }>;
  deleteForwarder(id: string): Promise<void>;
}

/** How sites reach their clients and their servers. The server provides it. */
export interface SiteNetwork {
  httpAddress(): string;
  isOwnHost(host: string): boolean;
  /** A connection that an attached node makes to an address, if it will. */
  tunnelTo(targetId: string, address: string, clientAddress: string): Duplex | Promise<Duplex>;
  /** The relays that the node is attached to now, by DID. */
  relays(): Map<string, Publisher>;
  serveFolder(site: FolderOptions & { readonly id: string }, request: IncomingMessage, response: ServerResponse): void;
}

export const needs = [...commonNeeds, "parameters", "changed", "checkFolder", "siteNetwork"] as const;

export interface SiteParts extends Needs<typeof needs>, SiteNetwork {
  readonly records: SiteRecords;
}

export function requireRoom({ records, limits }: SiteParts): void {
  if (records.size >= limits.maxSites) throw overLimit("the node has too many sites", limits, "maxSites");
}
