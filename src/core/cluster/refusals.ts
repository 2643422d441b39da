// Tells NATS's permanent errors from transient ones, and names their causes.

import { JetStreamApiCodes, JetStreamApiError } from "@nats-io/jetstream";
import { PermissionViolationError } from "@nats-io/transport-node";
import { Code, failedPrecondition, messageOf, quote, VoltError } from "../../base/errors.js";

/** JetStream's own codes. */
export const ApiCode = {
  noServers: 10005,
  clusterRequired: 10010,
  nameInUse: 10058,
  notClustered: 10074,
  /** Mostly because the stream has reached its max_bytes. */
  storeFailed: 10077,
  /** Another write is on its way to the same subject. */
  racing: 10164,
} as const;

/** For a lack of room: in the account, on the server, in the stream, or for one more stream. */
const fullCodes = [10002, 10023, 10027, 10028, 10047, ApiCode.storeFailed, 10122];

export function hasApiCode(error: unknown, ...codes: number[]): boolean {
  return error instanceof JetStreamApiError && codes.includes(error.code);
}

/** Whether a conditional write failed because another came first. */
export const isConflict = (error: unknown): boolean =>
  hasApiCode(error, JetStreamApiCodes.StreamWrongLastSequence, ApiCode.racing);

export const isFull = (error: unknown): boolean =>
  hasApiCode(error, ...fullCodes) ||
  (hasApiCode(error, ApiCode.noServers) && /storage/.test(messageOf(error)) && !/offline/.test(messageOf(error)));

export function forbidden({ operation, subject }: PermissionViolationError): VoltError {
  const verb = operation === "publish" ? "publish" : "subscribe";
  return failedPrecondition(
    `the pool's NATS user may not ${verb} to ${quote(subject)}; let it publish to voltmesh.>, $JS.API.>, $KV.> and _INBOX.>, and subscribe to voltmesh.> and _INBOX.>`,
  );
}

export const noJetStream = failedPrecondition(
  "the pool's NATS account has no JetStream; enable it for that account, or log in to another",
);

/** Undefined if trying again may help. A server that has just started or lost its leader gives many transient errors. */
export function refusalIn(error: unknown): VoltError | undefined {
  const cause = error instanceof Error && error.cause ? error.cause : error;
  if (cause instanceof PermissionViolationError) return forbidden(cause);
  if (hasApiCode(cause, JetStreamApiCodes.JetStreamNotEnabledForAccount)) return noJetStream;
  if (!(error instanceof JetStreamApiError)) return undefined;
  const refused = `the pool's JetStream refused: ${error.message}`;
  if (isFull(error))
    return new VoltError(Code.ResourceExhausted, `${refused}; delete a wire or other data, or raise NATS's limits`);
  // With a name in use, another member has just made the stream.
  if (hasApiCode(error, ApiCode.noServers, ApiCode.nameInUse)) return undefined;
  const isPermanent = error.status === 400 || error.status === 403 || error.code === ApiCode.notClustered;
  return isPermanent ? failedPrecondition(refused) : undefined;
}

/** The error for when the retries have run out. */
export function unavailable(cause: unknown): VoltError {
  return new VoltError(
    Code.Unavailable,
    hasApiCode(cause, ApiCode.noServers)
      ? "too few NATS servers are up and have room for so many replicas; add some, or lower `wire set --replicas` or --pool-replicas"
      : `the pool's JetStream does not answer (${messageOf(cause)}); most of its servers must be up`,
  );
}
