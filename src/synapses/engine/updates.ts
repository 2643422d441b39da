import * as Y from "yjs";
import { invalid, type VoltError } from "../../errors.js";

/**
 * Run-length coding lets a few bytes claim billions of items. Real updates have far fewer than this:
 * only deleted items take no room.
 */
const maxItems = (bytes: number): number => 250_000 + 4 * bytes;

export function badUpdate(): VoltError {
  return invalid("update", "is not a whole Yjs update in the V2 encoding");
}

/** Reads an update to its end without applying it, since Yjs applies the first part of a broken one. */
export function checkUpdate(update: Uint8Array): void {
  let items = 0;
  let reader: { pos: number } | undefined;
  class CountingDecoder extends Y.UpdateDecoderV2 {
    constructor(decoder: ConstructorParameters<typeof Y.UpdateDecoderV2>[0]) {
      super(decoder);
      reader = decoder;
    }

    override readInfo(): number {
      if (++items > maxItems(update.length)) throw badUpdate();
      return super.readInfo();
    }
  }
  try {
    Y.decodeUpdateV2(update, CountingDecoder);
  } catch {
    throw badUpdate();
  }
  if (update[0] !== 0 || reader?.pos !== update.length) throw badUpdate();
}

/** What waits inside a document for updates that it depends on. */
export function waitingIn({ store }: Y.Doc): (Uint8Array | undefined)[] {
  return [store.pendingStructs?.update, store.pendingDs ?? undefined];
}

/** A peer's state vector, where no bytes at all stand for an empty document. */
export function checkStateVector(bytes: Uint8Array): Uint8Array | undefined {
  if (bytes.length === 0) return undefined;
  const copy = Uint8Array.from(bytes);
  try {
    Y.decodeStateVector(copy);
  } catch {
    throw invalid("state_vector", "is not a Yjs state vector");
  }
  return copy;
}

/**
 * The update that takes `doc` back to an earlier state of itself. The document has forgotten what was deleted since,
 * so `old`, which must collect no garbage, catches up and then undoes that. Unlike JSON, that keeps formatting, XML and bytes.
 */
export function updateBackTo(doc: Y.Doc, old: Y.Doc): Uint8Array {
  const undoing = new Y.UndoManager(old, { ignoreRemoteMapChanges: true, trackedOrigins: new Set([doc]) });
  Y.applyUpdateV2(old, Y.encodeStateAsUpdateV2(doc, Y.encodeStateVector(old)), doc);
  undoing.undo();
  return Y.encodeStateAsUpdateV2(old, Y.encodeStateVector(doc));
}
