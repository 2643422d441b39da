import type { Logger } from "pino";
import type { Actor, Audit } from "../audit/audit.js";
import type { DerivedKeys } from "../crypto/derived-keys.js";
import type { Limits } from "../limits.js";
import type { Mandates } from "../policy/mandates.js";
import type { Policy } from "../policy/policy.js";
import type { ResourceEditor } from "../resources/editor.js";
import type { ResourceRecord } from "../resources/record.js";
import type { Tree } from "../resources/tree.js";
import type { Caller } from "../rpc/route.js";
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

export function actorOn({ owner }: ResourceRecord, caller: Caller): Actor {
  return { ...caller, isOwnAffair: owner === caller.principal };
}
