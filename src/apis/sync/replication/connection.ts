import type { MessageInitShape } from "@bufbuild/protobuf";
import { Action } from "../../../base/actions.js";
import type { Job } from "../../../core/jobs/authorization.js";
import { type PeerContact, Redialler } from "../../../core/jobs/supervisor.js";
import { jsonTable } from "../../../core/store/table.js";
import type { ReplicateRequestSchema, ReplicateResponse } from "../../../gen/voltmesh/v1/document_api_pb.js";
import type { ClientStream } from "../../../rpc/exchange.js";
import type { Caller } from "../../../rpc/route.js";
import type { SynapseParts } from "../parts.js";
import { type ReplicationPeer, ReplicationSession } from "./session.js";

type ReplicateStream = ClientStream<ReplicateResponse, MessageInitShape<typeof ReplicateRequestSchema>>;

/** Joins a node, and opens a Replicate call. All of it closes with the signal. */
export type Dial = (contact: PeerContact, signal: AbortSignal) => Promise<ReplicateStream>;

export interface ConnectionRecord extends PeerContact {
  /** Its resource's. */
  readonly id: string;
  readonly synapseId: string;
  readonly nodeId: string;
  readonly remoteSynapseId: string;
  readonly maker: Caller;
}

/** By id. Apart from the resource, so that no save or copy can make the node dial anything. */
export const connectionRecords = jsonTable<ConnectionRecord>("synapse-connections", { cached: true });

export function jobOf({ synapseId, nodeId, maker }: ConnectionRecord): Job {
  return { kind: "synapse connection", resourceId: synapseId, nodeId, maker };
}

/** Keeps one synapse in step with another node's. It stores no progress: each new call compares the two afresh. */
export class SynapseConnection {
  state: "connecting" | "catching up" | "in step" = "connecting";
  readonly #redialler: Redialler;

  constructor(
    private readonly parts: SynapseParts,
    private readonly dial: Dial,
    readonly record: ConnectionRecord,
    /** Hears that the state or the error has changed. */
    private readonly onChange: () => void,
  ) {
    this.#redialler = new Redialler(parts.limits, {
      attempt: (attempt) => this.#replicate(attempt),
      afterAttempt: (lastedMs) => {
        const workedMs = this.state === "in step" ? lastedMs : 0;
        this.#become("connecting");
        return workedMs;
      },
      onNewError: (cause) => {
        parts.log.warn({ connectionId: record.id, cause }, "a synapse connection is down; will keep trying");
        onChange();
      },
    });
  }

  get lastError(): string {
    return this.#redialler.lastError;
  }

  close(): Promise<void> {
    return this.#redialler.close();
  }

  /** One call, until it breaks. */
  async #replicate(attempt: AbortController): Promise<void> {
    const { store, policy, mandates } = this.parts;
    const { synapseId, remoteSynapseId, maker } = this.record;
    const mayConnect = (): void => {
      policy.requirePrivilege(store, maker, "volt:create-synapse-connection");
      for (const action of [Action.write, Action.databaseWrite])
        policy.require(store, maker, action, synapseId, "the synapse");
    };
    mandates.hold(jobOf(this.record), attempt, mayConnect);
    const { signal } = attempt;
    const stream = await this.#redialler.opening(attempt, async () => {
      const opened = await this.dial(this.record, signal);
      opened.post({ synapseId: remoteSynapseId });
      await opened.read();
      return opened;
    });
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
      this.#redialler.lastError = "";
      this.#become("in step");
    }).run();
  }

  #become(state: SynapseConnection["state"]): void {
    if (state === this.state) return;
    this.state = state;
    this.onChange();
  }
}
