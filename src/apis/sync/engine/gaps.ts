import * as Y from "yjs";
import type { Missing } from "./messages.js";
import type { Decoded } from "./updates.js";

export interface Gap {
  readonly missing: Missing;
  /** Yjs would make the update's deletions at once, and keep back what replaces them. */
  readonly wouldDelete: boolean;
}

/** Finds an earlier edit that an update depends on, and that neither it nor the document has. Already pending edits are ignored. */
export function findGap({ store }: Y.Doc, { structs, ds }: Decoded): Gap | undefined {
  const waiting = store.pendingStructs ? Y.decodeUpdateV2(store.pendingStructs.update).structs.filter(hasContent) : [];
  const arriving = structs.filter(hasContent);
  const all = waiting.length > 0 ? [...waiting, ...arriving].sort((a, b) => a.id.clock - b.id.clock) : arriving;
  const reach = reachWith(store, all);
  const isAbsent = (id: Y.ID): boolean => id.clock >= reach(id.client);
  const gapBefore = ({ client }: Y.ID, wouldDelete: boolean): Gap => ({
    missing: { client, clock: reach(client) },
    wouldDelete,
  });

  const waitingRanges = rangesOf(waiting);
  for (const struct of arriving) {
    const absent = [...dependenciesOf(struct), struct.id].find(isAbsent);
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

/** Like Yjs's own, but also retries pending structs, which Yjs can leave pending after their dependencies arrive. */
export function applyUpdate(doc: Y.Doc, update: Uint8Array): void {
  const { store } = doc;
  Y.applyUpdateV2(doc, update);
  if (!store.pendingStructs) return;
  const waiting = store.pendingStructs.update;
  const structs = Y.decodeUpdateV2(waiting).structs.filter(hasContent);
  const reach = reachWith(store, structs);
  if (structs.every(({ id }) => reach(id.client) === Y.getState(store, id.client))) return;
  store.pendingStructs = null;
  Y.applyUpdateV2(doc, waiting);
}

/** The clock that each client would come to, if Yjs took what it can of the structs. Each client's are in the order of their clocks. */
function reachWith(store: Y.Doc["store"], structs: readonly Y.AbstractStruct[]): (client: number) => number {
  const reached = new Map<number, number>();
  const reach = (client: number): number => reached.get(client) ?? Y.getState(store, client);
  const stacks = new Map<number, Y.AbstractStruct[]>();
  for (const struct of [...structs].reverse()) append(stacks, struct.id.client, struct);
  /** By client, those whose next struct waits for one of its own. */
  const blockedBy = new Map<number, number[]>();
  const due = [...stacks.keys()];
  for (let client = due.pop(); client !== undefined; client = due.pop()) {
    const stack = stacks.get(client) ?? [];
    const before = reach(client);
    for (let next = stack.at(-1); next && next.id.clock <= reach(client); next = stack.at(-1)) {
      const absent = dependenciesOf(next).find((id) => id.clock >= reach(id.client));
      if (absent) {
        append(blockedBy, absent.client, client);
        break;
      }
      reached.set(client, Math.max(reach(client), next.id.clock + next.length));
      stack.pop();
    }
    if (reach(client) > before) for (const other of blockedBy.get(client)?.splice(0) ?? []) due.push(other);
  }
  return reach;
}

function append<T>(lists: Map<number, T[]>, client: number, item: T): void {
  const list = lists.get(client);
  if (list) list.push(item);
  else lists.set(client, [item]);
}

const dependenciesOf = (struct: Y.AbstractStruct): Y.ID[] =>
  struct instanceof Y.Item
    ? [struct.origin, struct.rightOrigin, struct.parent as unknown].filter((id) => id instanceof Y.ID)
    : [];

const hasContent = (struct: Y.AbstractStruct): boolean => !(struct instanceof Y.Skip);

const lastOf = ({ id, length }: Y.AbstractStruct): Y.ID => Y.createID(id.client, id.clock + length - 1);

/** A delete set is Yjs's only set of ids, so `isDeleted` then tells whether an id is among the structs. */
function rangesOf(structs: readonly Y.AbstractStruct[]): Decoded["ds"] {
  const set = Y.createDeleteSet();
  for (const { id, length } of structs) append(set.clients, id.client, { clock: id.clock, len: length });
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
