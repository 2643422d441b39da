// What a replicated wire keeps in its stream. Each entry is one commit, and its head has the log's state after that.
import { joinFields, splitFields } from "../../../core/cluster/fields.js";
import type { LogState, ProducerRecord } from "../log/records.js";
import { decodeSegment, encodeSegment, type Segment } from "../log/segment.js";

export interface Head {
  readonly state: LogState;
  /** The sequence number of its first message, or `state.next` if it has none. */
  readonly from: number;
  /** The last entry that has every producer's count is the first after this position in the stream. */
  readonly countsAfter: number;
  /** How many entries ago that was. With 0 it is this one. */
  readonly countsAge: number;
}

export interface Body {
  /** By the key of `producers`. Null for one that was deleted. */
  readonly counts: readonly (readonly [string, ProducerRecord | null])[];
  readonly segments: readonly Segment[];
}

export function encodeBody({ counts, segments }: Body): Buffer {
  return joinFields([JSON.stringify(counts), ...segments.map(encodeSegment)]);
}

export function decodeBody(bytes: Buffer): Body {
  const [counts, ...segments] = splitFields(bytes);
  return { counts: JSON.parse(String(counts)) as Body["counts"], segments: segments.map(decodeSegment) };
}
