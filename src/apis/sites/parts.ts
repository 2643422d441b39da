import type { Duplex } from "node:stream";
import type { MessageInitShape } from "@bufbuild/protobuf";
import type { Logger } from "pino";
import { type Limits, overLimit } from "../../base/limits.js";
import type { Audit } from "../../core/audit/audit.js";
import type { Parameters } from "../../core/parameters/parameters.js";
import type { ResourceParts } from "../../core/resources/routes.js";
import type { SaveHttpForwarderRequestSchema } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { SiteRecords } from "./records.js";

/** A node that shows sites, as one that publishes there sees it: a relay, or this node itself. */
export interface Publisher {
  saveForwarder(request: MessageInitShape<typeof SaveHttpForwarderRequestSchema>): Promise<{ id: string; url: string }>;
  deleteForwarder(id: string): Promise<void>;
}

export interface SiteParts extends ResourceParts {
  readonly records: SiteRecords;
  readonly parameters: Parameters;
  readonly audit: Audit;
  readonly limits: Limits;
  readonly log: Logger;
  /** Runs after each commit that may have taken access away. */
  readonly changed: () => void;
  httpAddress(): string;
  isOwnHost(host: string): boolean;
  /** Refuses a path that is no folder which may be shown, and otherwise gives it as it is stored. */
  checkFolder(path: string, field: string): Promise<string>;
  /** A connection that an attached node makes to an address, if it will. */
  tunnelTo(targetId: string, address: string, visitorAddress: string): Duplex | Promise<Duplex>;
  /** The relays that the node is attached to now, by DID. */
  relays(): Map<string, Publisher>;
}

export function requireRoom({ records, limits }: SiteParts): void {
  if (records.size >= limits.maxSites) throw overLimit("the node has too many sites", limits, "maxSites");
}
