import * as Y from "yjs";
import type { Missing } from "./messages.js";
import type { Decoded } from "./updates.js";

export interface Gap {
  readonly missing: Missing;
  /** Yjs would make the update's deletions at once, and keep back what replaces them. */
  readonly wouldDelete: boolean;
}

/** Finds an earlier edit that an update depends on, and that neither it nor the document has. What waits there already is no news. */
export function findGap({ store }: Y.Doc, { structs, ds }: Decoded): Gap | undefined {
  const waiting = store.pendingStructs ? Y.decodeUpdateV2(store.pendingStructs.update).structs.filter(hasContent) : [];
  const arriving = structs.filter(hasContent);
  const reached = new Map<number, number>();
  const reach = (client: number): number => reached.get(client) ?? Y.getState(store, client);
  // Each client's structs are in the order of their clocks.
  const all = waiting.length > 0 ? [...waiting, ...arriving].sort((a, b) => a.id.clock - b.id.clock) : arriving;
  for (const { id, length } of all)
    if (id.clock <= reach(id.client)) reached.set(id.client, Math.max(reach(id.client), id.clock + length));
  const isAbsent = (id: unknown): id is Y.ID => id instanceof Y.ID && id.clock >= reach(id.client);
  const gapBefore = ({ client }: Y.ID, wouldDelete: boolean): Gap => ({
    missing: { client, clock: reach(client) },
    wouldDelete,
  });

  const waitingRanges = rangesOf(waiting);
  for (const struct of arriving) {
    const needs =
      struct instanceof Y.Item ? [struct.id, struct.origin, struct.rightOrigin, struct.parent] : [struct.id];
    const absent = needs.find(isAbsent);
    if (absent && !(Y.isDeleted(waitingRanges, struct.id) && Y.isDeleted(waitingRanges, lastOf(struct))))
      return gapBefore(absent, deletesAnything(store, ds, reach));
  }
  const waitingDeletions = store.pendingDs ? Y.decodeUpdateV2(store.pendingDs).ds : Y.createDeleteSet();
  for (const [client, ranges] of ds.clients) {
    for (const { clock, len } of ranges) {
      const last = Y.createID(client, clock + len - 1);
      if (isAbsent(last) && !Y.isDeleted(waitingDeletions, last)) return gapBefore(last, false);
    }
  }
  return undefined;
}

const hasContent = (struct: Y.AbstractStruct): boolean => !(struct instanceof Y.Skip);

const lastOf = ({ id, length }: Y.AbstractStruct): Y.ID => Y.createID(id.client, id.clock + length - 1);

/** A delete set is Yjs's only set of ids, so `isDeleted` then tells whether an id is among the structs. */
function rangesOf(structs: readonly Y.AbstractStruct[]): Decoded["ds"] {
  const set = Y.createDeleteSet();
  for (const { id, length } of structs) {
    const ranges = set.clients.get(id.client) ?? [];
    ranges.push({ clock: id.clock, len: length });
    set.clients.set(id.client, ranges);
  }
  return set;
}

/** Whether it deletes something that the document shows, or that comes with it. */
function deletesAnything(store: Y.Doc["store"], ds: Decoded["ds"], reach: (client: number) => number): boolean {
  for (const [client, ranges] of ds.clients) {
    const held = store.clients.get(client) ?? [];
    const state = Y.getState(store, client);
    for (const { clock, len } of ranges) {
      const end = Math.min(clock + len, reach(client));
      if (clock >= end) continue;
      if (end > state) return true;
      for (let index = Y.findIndexSS(held, clock); (held[index]?.id.clock ?? end) < end; index++)
        if (!held[index]?.deleted) return true;
    }
  }
  return false;
}
