import type { Actor } from "../../core/audit/audit.js";
import { commonNeeds, type Needs } from "../../core/feature.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import type { Caller } from "../../rpc/route.js";

export const needs = [...commonNeeds, "authorization", "derivedKeys", "quotas", "peers"] as const;

export type SecretParts = Needs<typeof needs>;

export function actorOn({ owner }: ResourceRecord, caller: Caller): Actor {
  return { ...caller, isOwnResource: owner === caller.principal };
}
