import { type Claims, refusedToken } from "../../../base/crypto/token.js";
import { quote } from "../../../base/errors.js";
import type { Limits } from "../../../base/limits.js";
import type { Credentials } from "../../../rpc/exchange.js";

/** Refuses a token that is not for this audience, this moment and this kind of transport. Not its signature. */
export function checkClaims(
  { aud, iat, nbf, exp, k }: Claims,
  { presentedMs, tunnelled }: Pick<Credentials, "presentedMs" | "tunnelled">,
  audience: string,
  limits: Limits,
): void {
  if (k !== undefined && !tunnelled)
    throw refusedToken("was made for a tunnel, and relays have seen it; make one with no k claim");
  if (!(Array.isArray(aud) ? aud.includes(audience) : aud === audience))
    throw refusedToken(`is for ${quote(String(aud ?? "no audience"))}, not for ${audience}`);
  if (exp === undefined) throw refusedToken("has no exp claim; every token must expire");

  const clock = (): string => `the node's clock says ${timeOf(presentedMs)}`;
  const startMs = Math.max(iat ?? 0, nbf ?? 0) * 1000;
  if (exp * 1000 <= presentedMs)
    throw refusedToken(`expired at ${timeOf(exp * 1000)}, and ${clock()}; check both clocks`);
  if (startMs > presentedMs + limits.maxClockSkewMs)
    throw refusedToken(`is not valid until ${timeOf(startMs)}, and ${clock()}; check both clocks`);
  if (exp * 1000 > presentedMs + limits.maxTokenLifeMs)
    throw refusedToken(`lasts until ${timeOf(exp * 1000)}, and ${clock()}; maxTokenLifeMs is ${limits.maxTokenLifeMs}`);
}

function timeOf(ms: number): string {
  const date = new Date(ms);
  return Number.isNaN(date.getTime()) ? "an impossible time" : date.toISOString();
}
