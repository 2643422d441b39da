import type { Logger } from "pino";
import type { Audit } from "../audit/audit.js";
import type { DerivedKeys } from "../crypto/derived-keys.js";
import type { Limits } from "../limits.js";
import type { Mandates } from "../policy/mandates.js";
import type { Policy } from "../policy/policy.js";
import type { ResourceEditor } from "../resources/editor.js";
import type { Tree } from "../resources/tree.js";
import type { Store } from "../store/store.js";

export interface SecretParts {
  readonly store: Store;
  readonly tree: Tree;
  readonly editor: ResourceEditor;
  readonly policy: Policy;
  readonly mandates: Mandates;
  readonly derivedKeys: DerivedKeys;
  readonly audit: Audit;
  readonly limits: Limits;
  readonly log: Logger;
  readonly now: () => number;
}
