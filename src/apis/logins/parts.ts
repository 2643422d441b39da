import { Code, invalid, VoltError } from "../../base/errors.js";
import { type Limits, overLimit } from "../../base/limits.js";
import type { LeaseTerms } from "../../core/auth/identity/leases.js";
import { commonNeeds, type Needs } from "../../core/feature.js";
import type { Transaction } from "../../core/store/transaction.js";

export const needs = [
  ...commonNeeds,
  "sessions",
  "leases",
  "identities",
  "authenticator",
  "authorization",
  "parameters",
  "derivedKeys",
  "addresses",
] as const;

export type LoginParts = Needs<typeof needs> & { readonly now: () => number };

/** A proof that has passed its slow checks. It runs in the session's transaction, and consumes single-use credentials. */
export type VerifiedProof = (tx: Transaction) => LeaseTerms | Promise<LeaseTerms>;

export const hourMs = 60 * 60 * 1000;
/** A person's session survives 12 idle hours, and needs a new login each week. */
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
