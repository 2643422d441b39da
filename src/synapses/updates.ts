import * as Y from "yjs";
import { invalid, type VoltError } from "../errors.js";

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

/** Applies an update, and tells whether it brought anything that the document must keep. */
export function applyUpdate(doc: Y.Doc, update: Uint8Array): boolean {
  let changed = false;
  const observe = ({ deleteSet, beforeState, afterState }: Y.Transaction): void => {
    changed ||=
      deleteSet.clients.size > 0 || [...afterState].some(([client, clock]) => beforeState.get(client) !== clock);
  };
  doc.on("afterTransaction", observe);
  try {
    Y.applyUpdateV2(doc, update);
  } finally {
    doc.off("afterTransaction", observe);
  }
  // An update that came before one it depends on waits inside the document, and changes nothing yet.
  return changed || doc.store.pendingStructs !== null || doc.store.pendingDs !== null;
}

/** A client's state vector, where no bytes at all stand for an empty document. */
export function checkStateVector(bytes: Uint8Array): Uint8Array | undefined {
  if (bytes.length === 0) return undefined;
  const copy = Uint8Array.from(bytes);
  try {
    Y.decodeStateVector(copy);
  } catch {
    throw invalid("sync_start.state_vector", "is not a Yjs state vector");
  }
  return copy;
}
