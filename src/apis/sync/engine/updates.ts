import * as Y from "yjs";
import { invalid, type VoltError } from "../../../base/errors.js";
import type { Limits } from "../../../base/limits.js";

export type Decoded = ReturnType<typeof Y.decodeUpdateV2>;

export function badUpdate(more = ""): VoltError {
  return invalid("update", `is not a whole Yjs update in the V2 encoding${more}`);
}

/**
 * Reads an update to its end without applying it, since Yjs applies the first part of a broken one. In its encoding a few
 * bytes can stand for billions of deleted items, or repeat a long name for nothing, so both are counted.
 */
export function checkUpdate(update: Uint8Array, limits: Limits, limit: "maxUpdateItems" | "maxMergeItems"): Decoded {
  const left = { items: limits[limit] + 4 * update.length, nameChars: 2 ** 20 + 16 * update.length };
  let reader: { pos: number } | undefined;
  class CountingDecoder extends Y.UpdateDecoderV2 {
    constructor(decoder: ConstructorParameters<typeof Y.UpdateDecoderV2>[0]) {
      super(decoder);
      reader = decoder;
    }

    override readInfo(): number {
      if (--left.items < 0) throw badUpdate();
      return super.readInfo();
    }

    override readKey(): string {
      const key = super.readKey();
      left.nameChars -= key.length;
      if (left.nameChars < 0) throw badUpdate();
      return key;
    }
  }
  let decoded: Decoded;
  try {
    decoded = Y.decodeUpdateV2(update, CountingDecoder);
  } catch {
    throw badUpdate(left.items < 0 ? `, or has too many deleted items: ${limit} is ${limits[limit]}` : "");
  }
  if (update[0] !== 0 || reader?.pos !== update.length) throw badUpdate();
  return decoded;
}

/**
 * About how much memory these updates take once they are applied, with their JSON. It reads them without keeping anything.
 * The factors were measured on Node.js 20.
 */
export function memoryOf(updates: readonly Uint8Array[]): number {
  let bytes = 0;
  class WeighingDecoder extends Y.UpdateDecoderV2 {
    override readInfo(): number {
      bytes += 280;
      return super.readInfo();
    }

    override readTypeRef(): number {
      bytes += 700;
      return super.readTypeRef();
    }

    override readAny(): unknown {
      const start = this.restDecoder.pos;
      const value: unknown = super.readAny();
      if (typeof value === "object" && !(value instanceof Uint8Array)) bytes += 6 * (this.restDecoder.pos - start);
      return value;
    }
  }
  for (const update of updates) {
    bytes += 3 * update.length;
    Y.parseUpdateMetaV2(update, WeighingDecoder);
  }
  return bytes;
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
