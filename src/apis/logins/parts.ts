import type { DerivedKeys } from "../../base/crypto/derived-keys.js";
import { Code, invalid, VoltError } from "../../base/errors.js";
import { type Limits, overLimit } from "../../base/limits.js";
import type { Audit } from "../../core/audit/audit.js";
import type { Authenticator } from "../../core/auth/identity/authenticator.js";
import type { Identities } from "../../core/auth/identity/identities.js";
import type { Leases, Terms } from "../../core/auth/identity/leases.js";
import type { Sessions } from "../../core/auth/identity/sessions.js";
import type { Policy } from "../../core/auth/policy/policy.js";
import type { BackgroundAuthorization } from "../../core/jobs/authorization.js";
import type { Parameters } from "../../core/parameters/parameters.js";
import type { Tree } from "../../core/resources/tree.js";
import type { Store } from "../../core/store/store.js";
import type { Transaction } from "../../core/store/transaction.js";

export interface LoginParts {
  readonly store: Store;
  readonly tree: Tree;
  readonly sessions: Sessions;
  readonly leases: Leases;
  readonly identities: Identities;
  readonly authenticator: Authenticator;
  readonly policy: Policy;
  readonly mandates: BackgroundAuthorization;
  readonly parameters: Parameters;
  readonly derivedKeys: DerivedKeys;
  readonly audit: Audit;
  readonly limits: Limits;
  readonly now: () => number;
}

/** A proof that has passed its slow checks. It runs in the session's transaction, where it spends what works only once. */
export type Proven = (tx: Transaction) => Terms | Promise<Terms>;

export const hourMs = 60 * 60 * 1000;
/** A person stays in for a working day's break, and logs in anew each week. */
export const personsLease = { ttlMs: 12 * hourMs, maxMs: 7 * 24 * hourMs };

export const wrongRole = "the role or its proof is unknown, used or expired";

export function refusedLogin(why: string): VoltError {
  return new VoltError(Code.Unauthenticated, why);
}

export function checkCount<T>(field: string, items: readonly T[], limits: Limits): readonly T[] {
  if (items.length > limits.maxLoginTerms) throw overLimit(`${field} has too many entries`, limits, "maxLoginTerms");
  return items;
}

/** The name of a role, a user or an issuer, as it is stored and compared. */
export function loginName(field: string, text: string): string {
  const name = text.normalize().toLowerCase();
  if (!/^[\p{L}\p{N}][\p{L}\p{M}\p{N}._@+-]{0,127}$/u.test(name))
    throw invalid(field, 'must be up to 128 letters, digits and "._@+-", and begin with a letter or a digit');
  return name;
}

export function lifetimes(ttlSeconds: number, maxSeconds: number, limits: Limits): { ttlMs: number; maxMs: number } {
  if (1000 * maxSeconds > limits.maxLeaseMs)
    throw invalid("a lifetime", `must be at most ${limits.maxLeaseMs / 1000} seconds (maxLeaseMs)`);
  if (ttlSeconds > maxSeconds) throw invalid("ttl_seconds", "must be no more than max_ttl_seconds");
  return { ttlMs: 1000 * ttlSeconds, maxMs: 1000 * maxSeconds };
}
