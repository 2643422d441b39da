import type { DerivedKeys } from "../../../base/crypto/derived-keys.js";
import type { Limits } from "../../../base/limits.js";
import type { VoltContact } from "../../../client/config.js";
import type { Audit } from "../../../core/audit/audit.js";
import type { Parameters } from "../../../core/parameters/parameters.js";
import type { Dispatcher } from "../../../rpc/dispatcher.js";
import type { Readiness } from "../../../rpc/health.js";
import type { InProcessClient } from "./in-process-client.js";

/** What the pages of the HTTP port work with. */
export interface WebParts {
  readonly nodeId: string;
  readonly dispatcher: Dispatcher;
  readonly parameters: Parameters;
  readonly derivedKeys: DerivedKeys;
  readonly audit: Audit;
  readonly limits: Limits;
  readonly now: () => number;
  readonly contact: () => VoltContact & { readonly http_address: string };
  readonly readiness: Readiness;
  /** The API as the node's owner, for what the owner has made public. */
  readonly asOwner: () => InProcessClient;
}
