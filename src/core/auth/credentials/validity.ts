// The limits that a credential states. W3C's two versions, JWT and proofs each have their own names for them.
import type { JsonObject } from "@bufbuild/protobuf";
import { parseTimestamp } from "../../../base/times.js";

/** Who verifies, and when. */
export interface VerificationContext {
  readonly audience: string;
  readonly nowMs: number;
  readonly maxClockSkewMs: number;
}

const startDates = ["issuanceDate", "validFrom"];
const endDates = ["expirationDate", "validUntil", "expires"];
/** Conditions that this node cannot judge. It fetches nothing, and knows no vocabulary of terms. */
const unknownConditions = ["credentialStatus", "status", "termsOfUse", "cnf"];

/** In milliseconds since 1970, and NaN for one that cannot be read. */
function timesIn(statements: readonly JsonObject[], dates: readonly string[], claims: readonly string[]): number[] {
  const stated = (names: readonly string[]): unknown[] =>
    statements.flatMap((statement) => names.filter((name) => name in statement).map((name) => statement[name]));
  return [
    ...stated(dates).map((date) => (typeof date === "string" ? parseTimestamp(date) : Number.NaN)),
    ...stated(claims).map((seconds) => (typeof seconds === "number" ? 1000 * seconds : Number.NaN)),
  ];
}

/** The earliest end that any of the statements gives. */
export function expiryOf(statements: readonly JsonObject[]): number | undefined {
  const ends = timesIn(statements, endDates, ["exp"]);
  return ends.length > 0 ? Math.min(...ends) : undefined;
}

/** Why the statements do not hold for this verifier now, if they do not. */
export function unmetLimit(
  statements: readonly JsonObject[],
  { audience, nowMs, maxClockSkewMs }: VerificationContext,
): string | undefined {
  const startMs = Math.max(0, ...timesIn(statements, startDates, ["nbf", "iat"]));
  const endMs = expiryOf(statements) ?? Number.POSITIVE_INFINITY;
  if (Number.isNaN(startMs) || Number.isNaN(endMs)) return "it has a date that cannot be read";
  if (startMs > nowMs + maxClockSkewMs) return "it is not valid yet";
  if (endMs <= nowMs) return "it has expired";
  if (statements.some(({ aud }) => aud !== undefined && ![aud].flat().includes(audience)))
    return "it is meant for another verifier";
  const condition = unknownConditions.find((name) => statements.some((statement) => statement[name]));
  return condition && `it has a ${condition}, which this node cannot check`;
}
