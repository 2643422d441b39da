import type { VoltContact } from "../../../client/config.js";
import type { Core } from "../../../core/core.js";
import type { Readiness } from "../../../rpc/health.js";
import type { InProcessClient } from "./in-process-client.js";

/** What the pages of the HTTP port work with. */
export interface WebParts
  extends Pick<Core, "nodeId" | "dispatcher" | "parameters" | "derivedKeys" | "audit" | "limits" | "now"> {
  readonly contact: () => VoltContact & { readonly http_address: string };
  readonly readiness: Readiness;
  /** The API as the node's owner, for what the owner has made public. */
  readonly asOwner: () => InProcessClient;
}
