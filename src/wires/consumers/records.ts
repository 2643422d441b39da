import type { ConsumerMode } from "../../gen/voltmesh/v1/message_api_pb.js";
import { jsonTable } from "../../store/table.js";

export interface ConsumerSettings {
  readonly owner: string;
  readonly mode: ConsumerMode;
  /** Unset for the mode's default. */
  readonly ackWaitMs?: number | undefined;
  readonly maxDeliveries: number;
  readonly deadLetterWireId: string;
}

/** Neighbouring sequence numbers that were delivered equally often. */
export type Stretch = [first: number, count: number, deliveries: number];

export interface ConsumerRecord extends ConsumerSettings {
  /** All below it is acknowledged, unless it is in `unacknowledged`. */
  readonly next: number;
  readonly unacknowledged: readonly Stretch[];
  readonly givenUp: number;
}

/** By log and name. */
export const consumerRecords = jsonTable<ConsumerRecord>("wire-consumers");
/** By log, owner and name, for counting. */
export const consumersByOwner = jsonTable<0>("wire-consumer-owners");
