import { Action } from "../../../base/actions.js";
import type { Job } from "../../../core/jobs/authorization.js";
import { answerInTime, type JobRunner } from "../../../core/jobs/supervisor.js";
import { jsonTable } from "../../../core/store/table.js";
import { DocumentAPI } from "../../../gen/voltmesh/v1/document_api_pb.js";
import type { PeerContact } from "../../../rpc/peer-contact.js";
import type { Caller } from "../../../rpc/route.js";
import type { SynapseParts } from "../parts.js";
import { type ReplicationPeer, ReplicationSession } from "./session.js";

export interface ConnectionRecord extends PeerContact {
  /** Its resource's. */
  readonly id: string;
  readonly synapseId: string;
  readonly nodeId: string;
  readonly remoteSynapseId: string;
  readonly maker: Caller;
}

/** By id. Stored apart from the resource, so that no save or copy can make the node dial anything. */
export const connectionRecords = jsonTable<ConnectionRecord>("synapse-connections", { cached: true });

export function jobOf({ synapseId, nodeId, maker }: ConnectionRecord): Job {
  return { kind: "synapse connection", resourceId: synapseId, nodeId, maker };
}

/** Keeps one synapse in step with another node's. It stores no progress: each new call compares the two afresh. */
export class SynapseConnection implements JobRunner {
  readonly job: Job;
  lastError = "";
  state: "connecting" | "catching up" | "in step" = "connecting";

  constructor(
    private readonly parts: SynapseParts,
    readonly record: ConnectionRecord,
    /** Called when the state or the error has changed. */
    private readonly onChange: () => void,
  ) {
    this.job = jobOf(record);
  }

  requireRights(): void {
    const { store, policy } = this.parts;
    const { synapseId, maker } = this.record;
    policy.requirePrivilege(store, maker, "volt:create-synapse-connection");
    for (const action of [Action.write, Action.databaseWrite])
      policy.require(store, maker, action, synapseId, "the synapse");
  }

  afterAttempt(lastedMs: number): number {
    const workedMs = this.state === "in step" ? lastedMs : 0;
    this.#become("connecting");
    return workedMs;
  }

  onNewError(cause: string): void {
    this.parts.log.warn({ connectionId: this.record.id, cause }, "a synapse connection is down; will keep trying");
    this.onChange();
  }

  async attempt(attempt: AbortController): Promise<void> {
    const { peers, limits } = this.parts;
    const { synapseId, remoteSynapseId, maker } = this.record;
    const { signal } = attempt;
    const opening = peers.join(this.record, signal).then(async (session) => {
      const opened = await session.service(DocumentAPI).replicate({ signal });
      opened.post({ synapseId: remoteSynapseId });
      await opened.read();
      return opened;
    });
    const stream = await answerInTime(limits, attempt, opening);
    this.#become("catching up");
    const peer: ReplicationPeer = {
      caller: maker,
      signal,
      abort: (reason) => attempt.abort(reason),
      read: () => stream.read(),
      // The one check, for a change of encryption, is made again when a blob is stored.
      hold: () => {},
      send(step) {
        stream.post({ step: { step } });
        return stream.ready();
      },
    };
    await new ReplicationSession(this.parts, synapseId, peer, () => {
      this.lastError = "";
      this.#become("in step");
    }).run();
  }

  #become(state: SynapseConnection["state"]): void {
    if (state === this.state) return;
    this.state = state;
    this.onChange();
  }
}
