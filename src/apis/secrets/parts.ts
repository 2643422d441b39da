import type { Logger } from "pino";
import type { DerivedKeys } from "../../base/crypto/derived-keys.js";
import type { Limits } from "../../base/limits.js";
import type { Actor, Audit } from "../../core/audit/audit.js";
import type { Policy } from "../../core/auth/policy/policy.js";
import type { BackgroundAuthorization } from "../../core/jobs/authorization.js";
import type { ResourceEditor } from "../../core/resources/editor.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import type { Tree } from "../../core/resources/tree.js";
import type { Store } from "../../core/store/store.js";
import type { Caller } from "../../rpc/route.js";

export interface SecretParts {
  readonly store: Store;
  readonly tree: Tree;
  readonly editor: ResourceEditor;
  readonly policy: Policy;
  readonly mandates: BackgroundAuthorization;
  readonly derivedKeys: DerivedKeys;
  readonly audit: Audit;
  readonly limits: Limits;
  readonly log: Logger;
  readonly now: () => number;
}

export function actorOn({ owner }: ResourceRecord, caller: Caller): Actor {
  return { ...caller, isOwnAffair: owner === caller.principal };
}
