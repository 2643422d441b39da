import { jsonTable } from "../../../core/store/table.js";
import type { ConsumerMode } from "../../../gen/voltmesh/v1/message_api_pb.js";
import type { Caller } from "../../../rpc/route.js";

export interface ConsumerSettings {
  readonly owner: string;
  readonly mode: ConsumerMode;
  /** Unset for the mode's default. */
  readonly ackWaitMs?: number | undefined;
  readonly maxDeliveries: number;
  readonly deadLetterWireId: string;
  /** Who chose that wire. */
  readonly deadLetterChooser?: Caller | undefined;
}

/** Neighbouring sequence numbers that were delivered equally often. */
export type DeliveryRange = [first: number, count: number, deliveries: number];

/** Messages that retention removed before they were acknowledged. */
export type Gap = readonly [first: number, count: number];

export interface ConsumerRecord extends ConsumerSettings {
  /** All below it is acknowledged, unless it is in `unacknowledged`. */
  readonly next: number;
  readonly unacknowledged: readonly DeliveryRange[];
  /** Acknowledged, from `next` on: a crash can set `next` back behind what was delivered. */
  readonly early?: readonly number[] | undefined;
  /** Each call is told of these, until one acknowledges them. */
  readonly gaps?: readonly Gap[] | undefined;
  readonly givenUp: number;
  /** Identifies the last writer. On a pool, a wire's former owner can be late with a save. */
  readonly writer?: string | undefined;
}

/** By log and name. */
export const consumerRecords = jsonTable<ConsumerRecord>("wire-consumers");
/** By log, owner and name, for counting. */
export const consumersByOwner = jsonTable<0>("wire-consumer-owners");
