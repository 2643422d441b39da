import type { Job, Maker } from "../../../core/jobs/authorization.js";
import { jsonTable } from "../../../core/store/table.js";
import type { JobRecord } from "../wire-jobs.js";

export interface BridgeProgress {
  /** The first of the wire's messages that the broker has not acknowledged. */
  readonly next: number;
  readonly skipped: number;
  readonly lastSkip: string;
  /** Whether the broker has had a session with subscriptions. */
  readonly hasSession: boolean;
  readonly lostSessions: number;
}

export interface BridgeRecord extends JobRecord {
  readonly maker: Maker;
  /** With its port, and nothing after that. */
  readonly url: string;
  readonly topics: readonly string[];
  readonly publishTopic: string;
  readonly username: string;
  readonly passwordSecretId: string;
  readonly caPem: string;
  readonly clientId: string;
  readonly progress: BridgeProgress;
}

/** By log and id. Stored apart from the resource, so that no save or copy can make the node dial anything. */
export const bridgeRecords = jsonTable<BridgeRecord>("wire-bridges");

export function bridgeJobOf({ wireId, url, maker }: BridgeRecord): Job {
  return { kind: "MQTT bridge", resourceId: wireId, nodeId: url, maker };
}
