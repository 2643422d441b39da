// How the commands on wires name a wire and a position in it, and print a message.

import { isUtf8 } from "node:buffer";
import { InvalidArgumentError, Option } from "commander";
import { asBuffer } from "../../../base/buffers.js";
import { Code, hasCode, quote, VoltError } from "../../../base/errors.js";
import { isAliasOrDid } from "../../../base/references.js";
import { printable } from "../../../base/text.js";
import type { VoltClient } from "../../../client/client.js";
import type { StartPosition } from "../../../client/consumer.js";
import type { WireTarget } from "../../../client/producer.js";
import type { RetryOptions } from "../../../client/retry-policy.js";
import { OnMissing, type WireMessage } from "../../../gen/voltmesh/v1/message_api_pb.js";
import type { CliCommand } from "../command.js";
import { splitPath } from "../new-resource.js";
import { tell } from "../output.js";
import { defaultRetrySeconds, parseMoment, type RetryFlag } from "../times.js";

export interface MissingFlags {
  readonly create?: boolean;
  readonly wait?: boolean;
}

export const positionHelp = "start, end, a sequence number, or a time such as 90m or 2026-12-01";

export function addMissingOptions(command: CliCommand): CliCommand {
  return command
    .option("--create", "make the wire, as a persistent one, if it is missing")
    .addOption(new Option("--wait", "wait for the wire if it is missing").conflicts("create"));
}

export async function wireAt(client: VoltClient, path: string, { create, wait }: MissingFlags): Promise<WireTarget> {
  const onMissing = create ? OnMissing.CREATE : wait ? OnMissing.WAIT : undefined;
  if (onMissing && isAliasOrDid(path) && !path.includes("/")) return { wireId: path, onMissing };
  return client.resources.idOf(path).catch(async (error: unknown) => {
    if (!onMissing || !hasCode(error, Code.NotFound)) throw error;
    const { folder, name } = splitPath(path);
    return { wireId: await client.resources.folderId(folder), name, onMissing };
  });
}

/** For `catch`. */
export function notAWire(path: string): (error: unknown) => never {
  return (error) => {
    if (!hasCode(error, Code.FailedPrecondition) || !error.message.includes("is not a wire")) throw error;
    throw new VoltError(error.code, `${quote(path)} is not a wire; \`voltmesh wire create\` makes one`);
  };
}

export function retryOptionsFor({ retry = defaultRetrySeconds }: RetryFlag): RetryOptions {
  let toldMs = Number.NEGATIVE_INFINITY;
  const onRetry = ({ message }: Error): void => {
    if (performance.now() - toldMs > 10_000) tell(`The link broke (${message}). Trying again.`);
    toldMs = performance.now();
  };
  return { retryMs: 1000 * retry, onRetry };
}

export function parseStartPosition(text: string): StartPosition {
  if (["start", "beginning", "end"].includes(text)) return text === "end" ? "end" : "start";
  if (/^0+$|^\d{16,}$/.test(text))
    throw new InvalidArgumentError("Sequence numbers begin at 1, and have at most 15 digits.");
  try {
    return /^\d+$/.test(text) ? Number(text) : parseMoment(text);
  } catch {
    throw new InvalidArgumentError(`It must be ${positionHelp}.`);
  }
}

export function payloadJson(payload: Uint8Array): { text: string } | { base64: string } {
  return isUtf8(payload) ? { text: asBuffer(payload).toString() } : { base64: asBuffer(payload).toString("base64") };
}

export function isoTime(ms: bigint): string {
  const date = new Date(Number(ms));
  return Number.isNaN(date.getTime()) ? String(ms) : date.toISOString();
}

export function messageJson(message: WireMessage): Record<string, unknown> {
  const { sequence, time, producer, producerName, key, produced, sourceSequence, deliveries, payload } = message;
  const optional = {
    producer_name: producerName,
    key,
    produced: produced && isoTime(produced),
    source_sequence: Number(sourceSequence),
    deliveries,
  };
  const given = Object.fromEntries(Object.entries(optional).filter(([, value]) => value));
  return { sequence: Number(sequence), time: isoTime(time), producer, ...given, ...payloadJson(payload) };
}

/** The bytes unchanged, except that on a terminal control characters are escaped. */
export function payloadLine(payload: Uint8Array): string | Uint8Array {
  return process.stdout.isTTY
    ? `${printable(asBuffer(payload).toString())}\n`
    : Buffer.concat([payload, Buffer.of(0x0a)]);
}
