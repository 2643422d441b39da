// A wire's settings are attributes of its resource, so that any Volt client can read and change them.

import { runWithTimeout } from "../../base/async/run-with-timeout.js";
import { invalid } from "../../base/errors.js";
import { parseKeepingDigits } from "../../base/json/numbers.js";
import { parsePayload, whyNotJson } from "../../base/json/payloads.js";
import type { JsonSchemas } from "../../base/json/schemas.js";
import { hasKind, Kind, WireAttribute } from "../../base/kinds.js";
import type { Limits } from "../../base/limits.js";
import { maxReplicas } from "../../core/cluster/settings.js";
import type { ResourceRecord } from "../../core/resources/record.js";

export interface WireSettings {
  readonly persistent: boolean;
  /** Each is infinite if it is not set. */
  readonly maxAgeMs: number;
  readonly maxBytes: number;
  readonly maxMessages: number;
  /** On a pool, how many NATS servers keep it. */
  readonly replicas: number | undefined;
  readonly isJson: boolean;
  readonly schema: string;
  /** Its name in SQL, beside wire_data. */
  readonly tableName: string;
}

const retention = [WireAttribute.maxAgeSeconds, WireAttribute.maxBytes, WireAttribute.maxMessages];
const unusableTableName = /^(sqlite_|.*\p{Cc}).*/isu;
const known = new WeakMap<ResourceRecord, WireSettings>();

export function isWire({ kinds }: ResourceRecord): boolean {
  return hasKind(kinds, Kind.wire);
}

function textOf(record: ResourceRecord | undefined, name: string): string {
  return (record && isWire(record) && record.attributes.find((attribute) => attribute.name === name)?.values[0]) || "";
}

/** A value from before these attributes meant anything counts as not set. */
export function settingsOf(record: ResourceRecord): WireSettings {
  const limit = (name: string): number =>
    /^[1-9]\d*$/.test(textOf(record, name)) ? Number(textOf(record, name)) : Number.POSITIVE_INFINITY;
  const settings = known.get(record) ?? {
    persistent: textOf(record, WireAttribute.persist) === "true",
    maxAgeMs: 1000 * limit(WireAttribute.maxAgeSeconds),
    maxBytes: limit(WireAttribute.maxBytes),
    maxMessages: limit(WireAttribute.maxMessages),
    replicas: limit(WireAttribute.replicas) <= maxReplicas ? limit(WireAttribute.replicas) : undefined,
    isJson: textOf(record, WireAttribute.format) === "json" || textOf(record, WireAttribute.schema) !== "",
    schema: textOf(record, WireAttribute.schema),
    tableName: textOf(record, WireAttribute.table).replace(unusableTableName, ""),
  };
  known.set(record, settings);
  return settings;
}

/** Refuses a change to a setting that could not be honoured. */
export async function checkSettings(
  before: ResourceRecord | undefined,
  after: ResourceRecord,
  schemas: JsonSchemas,
  canReplicate: boolean,
): Promise<void> {
  const changed = (name: string): string => (textOf(after, name) === textOf(before, name) ? "" : textOf(after, name));
  if (!["", "true", "false"].includes(changed(WireAttribute.persist)))
    throw invalid(WireAttribute.persist, "must be true or false");
  for (const name of retention)
    if (!/^\d{0,15}$/.test(changed(name))) throw invalid(name, "must be a whole number, or 0 for no limit");
  const replicas = changed(WireAttribute.replicas);
  if (!/^\d?$/.test(replicas) || Number(replicas) > maxReplicas)
    throw invalid(WireAttribute.replicas, `must be from 1 to ${maxReplicas}, or 0 for the pool's own number`);
  if (Number(replicas) > 1 && !canReplicate)
    throw invalid(WireAttribute.replicas, "can be over 1 only on a pool whose NATS is a cluster");
  if (!["", "json", "bytes"].includes(changed(WireAttribute.format)))
    throw invalid(WireAttribute.format, 'must be "json" or "bytes"');
  if (changed(WireAttribute.schema)) await schemas.compile(changed(WireAttribute.schema), WireAttribute.schema);
}

/** Refuses the first payload that is not what a JSON wire takes. `firstNumber` is what the caller knows it by. */
export async function checkPayloads(
  { schema }: WireSettings,
  messages: readonly { readonly payload: Uint8Array }[],
  firstNumber: number,
  { schemas, limits }: { readonly schemas: JsonSchemas; readonly limits: Limits },
): Promise<void> {
  const validator = schema ? await schemas.compile(schema, WireAttribute.schema) : undefined;
  const check = (): void => {
    for (const [index, { payload }] of messages.entries()) {
      const parsed = parsePayload(payload, validator && parseKeepingDigits);
      if (!parsed)
        throw invalid(`message ${firstNumber + index}`, `is not JSON, as this wire requires: ${whyNotJson(payload)}`);
      const problem = validator?.(parsed);
      if (problem) throw invalid(`message ${firstNumber + index}`, `breaks the wire's schema: ${problem}`);
    }
  };
  return validator ? runWithTimeout("checking the messages against the schema", limits, check) : check();
}
