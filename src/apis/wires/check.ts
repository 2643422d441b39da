import { Kind, WireAttribute } from "../../base/kinds.js";
import type { CheckContext } from "../../core/feature.js";
import { addUsage } from "../../core/quotas.js";
import { withFlag } from "../../core/resources/attributes.js";
import type { Inspection } from "../../core/store/inspection.js";
import { keyOf, lastPart } from "../../core/store/table.js";
import { consumerRecords, consumersByOwner } from "./consumers/records.js";
import { spaceOf } from "./log/logs.js";
import { ageingWires, deletedLogs, type LogState, logStates, segments, segmentTimes, timeKey } from "./log/records.js";
import { bytesOf, endOf, within } from "./log/segment.js";
import { settingsOf } from "./settings.js";

/** Checks that each persistent wire has all its messages, and that its counts and indexes match them. */
export async function checkWires({ inspection, tree }: CheckContext): Promise<void> {
  inspection.derives(segmentTimes, ageingWires, consumersByOwner);
  inspection.exempts(segments);
  for await (const [wireId, state] of inspection.records(logStates)) {
    const wire = tree.require(wireId, [Kind.wire], "its messages are", withFlag([], WireAttribute.persist));
    if (wire) addUsage(inspection.expected, wire.owner, spaceOf(state));
    if (wire && Number.isFinite(settingsOf(wire).maxAgeMs)) inspection.expected.put(ageingWires, wireId, 0);
    await checkLog(inspection, wireId, tree.pathOf(wireId), state);
    for await (const [key, { owner }] of inspection.records(consumerRecords, keyOf(state.logId, "")))
      inspection.expected.put(consumersByOwner, keyOf(state.logId, owner, lastPart(key)), 0);
  }
  // A deleted wire's records go table by table, so they need not agree.
  for await (const [logId] of inspection.records(deletedLogs))
    for (const index of [segmentTimes, consumersByOwner])
      for await (const [key] of inspection.records(index, keyOf(logId, ""))) inspection.expected.put(index, key, 0);
}

async function checkLog(inspection: Inspection, wireId: string, name: string, state: LogState): Promise<void> {
  let next = state.first;
  let bytes = 0;
  let lastMs = state.lastMs;
  const requireUpTo = (sequence: number): void => {
    if (sequence > next) inspection.fault(`messages ${next} to ${sequence - 1} of the wire ${name} are lost`);
  };
  for await (const [, segment] of inspection.records(segments, keyOf(state.logId, ""))) {
    inspection.expected.put(segmentTimes, timeKey(state.logId, segment), 0);
    requireUpTo(segment.first);
    bytes += bytesOf(within(segment, state.first).items);
    next = Math.max(next, endOf(segment));
    lastMs = Math.max(lastMs, segment.timeMs);
  }
  requireUpTo(state.next);
  if (bytes === state.bytes && next <= state.next) return;
  const counted = { ...state, next: Math.max(next, state.next), bytes, lastMs };
  inspection.fault(`the wire ${name} has miscounted its messages`, (tx) => tx.put(logStates, wireId, counted));
}
