import { Action } from "../../../base/actions.js";
import { failedPrecondition } from "../../../base/errors.js";
import type { Reader } from "../../../core/store/table.js";
import type { Caller } from "../../../rpc/route.js";
import type { LogRef } from "../log/logs.js";
import type { Item, Segment } from "../log/segment.js";
import type { WireParts } from "../parts.js";
import { settingsOf } from "../settings.js";
import type { ConsumerSettings } from "./records.js";

/** The log that takes what a consumer gives up, if it has one. The caller must be able to publish anything there. */
export function deadLetterLog(
  reader: Reader,
  { policy, logs, authorization }: WireParts,
  caller: Caller,
  {
    deadLetterWireId: reference,
    deadLetterChooser: chooser,
  }: Pick<ConsumerSettings, "deadLetterWireId" | "deadLetterChooser">,
  sourceId: string,
): LogRef | undefined {
  if (!reference) return undefined;
  if (chooser)
    authorization.requireMaker(chooser, "dead_letter_wire", () =>
      policy.require(reader, chooser, Action.subscribe, sourceId, "wire_id"),
    );
  const wire = policy.require(reader, caller, Action.publish, reference, "dead_letter_wire");
  const { persistent, isJson } = settingsOf(wire);
  if (persistent && !isJson && wire.id !== sourceId) return logs.find(reader, wire.id);
  throw failedPrecondition("dead_letter_wire must be another persistent wire, with no format or schema");
}

/** Messages, each given by its segment and its sequence number, as the dead-letter wire takes them. */
export function deadLetters(exhausted: readonly [Segment, number][]): Item[] {
  return exhausted.flatMap(([segment, sourceSequence]) => {
    const item = segment.items[sourceSequence - segment.first];
    return item ? { ...item, producedMs: item.producedMs || segment.timeMs, sourceSequence } : [];
  });
}
