import type { MessageInitShape } from "@bufbuild/protobuf";
import pLimit, { type LimitFunction } from "p-limit";
import { onAbort, untilAborted, within } from "../base/async/abort.js";
import { Notifier } from "../base/async/notifier.js";
import {
  Code,
  failedPrecondition,
  hasCode,
  messageOf,
  permissionDenied,
  unavailable,
  VoltError,
} from "../base/errors.js";
import {
  MessageAPI,
  type MessageGroup,
  type QueriedWire,
  type QueryWiresRequestSchema,
  type QueryWiresResponse,
  type WireMessage,
} from "../gen/voltmesh/v1/message_api_pb.js";
import { type CallOptions, cancelledBy } from "../rpc/service-client.js";
import { VoltClient } from "./client.js";
import type { ClientConfig, VoltContact } from "./config.js";
import { join } from "./join.js";

export interface FleetQueryOptions extends CallOptions {
  /** Gives all nodes' stored matches in the order of their times. A query for the `last` always does. */
  readonly sort?: boolean | undefined;
  /** How long a node may be silent before it is given up. Default: 10 s. */
  readonly timeoutMs?: number | undefined;
  /** Gives a configuration with a session for a node, such as a fleet's device, or undefined to join it as usual. */
  readonly configFor?: ((node: VoltContact, signal: AbortSignal) => Promise<ClientConfig> | undefined) | undefined;
}

/** Each node gives "wires", any "match", and "done", unless it ends early with "failed". Only a query that follows has more. */
export type FleetEvent = { readonly node: VoltContact } & (
  | { readonly kind: "wires"; readonly wires: readonly QueriedWire[] }
  | { readonly kind: "match"; readonly wire: QueriedWire; readonly message: WireMessage }
  | {
      readonly kind: "done";
      readonly count: number;
      /** For an `aggregation`, all of this node's. */
      readonly groups: readonly MessageGroup[];
      /** Messages that were left out, since `timeField` is no time in them. */
      readonly untimed: number;
    }
  | { readonly kind: "missed"; readonly count: number }
  | { readonly kind: "failed"; readonly error: VoltError }
);

type Query = MessageInitShape<typeof QueryWiresRequestSchema>;

/** Each opening is two TLS handshakes through a relay. A node's timeout starts when it leaves the queue. */
const maxOpeningAtOnce = 16;
/** Only stops a node that sends them without end. Each node has the real limit. */
const maxGroups = 2_000_000;

/**
 * Asks each node, end to end, under the configuration's key and credentials. It joins those that do not know that key,
 * which they must trust beforehand to answer. A node that fails or falls silent is named, and the rest go on.
 */
export async function* queryFleet(
  config: ClientConfig,
  nodes: readonly VoltContact[],
  query: Query,
  { sort, timeoutMs = 10_000, configFor, signal }: FleetQueryOptions = {},
): AsyncIterable<FleetEvent> {
  const stop = new AbortController();
  const stopListening = signal && onAbort(signal, () => stop.abort(cancelledBy(signal)));
  const notifier = new Notifier(stop.signal);
  const limitOpening = pLimit(maxOpeningAtOnce);
  const options = { timeoutMs, limitOpening, configFor, notify: notifier.notify };
  const queries = nodes.map((node) => new NodeQuery(config, node, query, options));
  const latest: FleetEvent[] = [];
  const last = query.last ?? 0;
  const inOrder = sort || last > 0;
  try {
    // Until each node has caught up. In order, a match waits until every node has shown its next.
    for (let open = queries; open.length > 0; open = open.filter(({ isCurrent }) => !isCurrent)) {
      stop.signal.throwIfAborted();
      const next = inOrder ? earliest(open) : open.find(({ head }) => head);
      const event = next?.take();
      if (!event) await notifier.next();
      else if (!last || event.kind !== "match") yield event;
      else if (latest.push(event) > 2 * last) latest.splice(0, last);
    }
    yield* latest.slice(-last);
    const running = (): NodeQuery[] => queries.filter(({ hasEnded }) => !hasEnded);
    for (let open = running(); open.length > 0; open = running()) {
      const ready = open.filter(({ head }) => head);
      for (const nodeQuery of ready) yield nodeQuery.take();
      if (ready.length === 0) await notifier.next();
    }
  } finally {
    stopListening?.();
    for (const nodeQuery of queries) nodeQuery.close();
  }
}

function earliest(queries: readonly NodeQuery[]): NodeQuery | undefined {
  let best: NodeQuery | undefined;
  let bestTime: bigint | undefined;
  let anyWaits = false;
  for (const nodeQuery of queries) {
    const { head } = nodeQuery;
    if (!head) anyWaits = true;
    else if (head.kind !== "match") return nodeQuery;
    else if (bestTime === undefined || head.message.time < bestTime) {
      best = nodeQuery;
      bestTime = head.message.time;
    }
  }
  return anyWaits ? undefined : best;
}

interface NodeQueryOptions extends Pick<FleetQueryOptions, "configFor"> {
  readonly timeoutMs: number;
  readonly limitOpening: LimitFunction;
  notify(): void;
}

/** One node's events. It reads the next answer only when those of the last have been taken. */
class NodeQuery {
  /** Its "done" or "failed" has been taken. */
  isCurrent = false;
  hasEnded = false;
  readonly #stop = new AbortController();
  readonly #drained = new Notifier(this.#stop.signal);
  /** In reverse order, so that `pop` gives the next. */
  #events: FleetEvent[] = [];

  constructor(
    private readonly config: ClientConfig,
    private readonly node: VoltContact,
    private readonly query: Query,
    private readonly options: NodeQueryOptions,
  ) {
    this.#run().catch((thrown: unknown) => {
      const why = hasCode(thrown, Code.Unimplemented) ? "it is too old to be queried" : messageOf(thrown);
      const error = new VoltError(thrown instanceof VoltError ? thrown.code : Code.Unknown, why);
      this.#events.unshift({ node, kind: "failed", error });
      this.close();
      options.notify();
    });
  }

  get head(): FleetEvent | undefined {
    return this.#events.at(-1);
  }

  take(): FleetEvent {
    const event = this.#events.pop() as FleetEvent;
    this.isCurrent ||= event.kind === "done" || event.kind === "failed";
    this.hasEnded ||=
      event.kind === "failed" || (event.kind === "done" && (!this.query.follow || Boolean(this.query.dryRun)));
    if (this.#events.length === 0) this.#drained.notify();
    return event;
  }

  close(): void {
    this.#stop.abort(new VoltError(Code.Cancelled, "the query has ended"));
  }

  async #run(): Promise<void> {
    const { node, query } = this;
    const { responses, first } = await this.options.limitOpening(() => this.#withTimeout(this.#open()));
    const { wires } = first;
    if (!first.hasAggregation && (query.aggregation || query.timeProduced || query.timeField))
      throw failedPrecondition("it is too old for aggregates or another clock; upgrade it");
    const groups: MessageGroup[] = [];
    await this.#emit([{ node, kind: "wires", wires }]);
    for (let caughtUp = false; !caughtUp || (query.follow && !query.dryRun); ) {
      const response: QueryWiresResponse = await (caughtUp ? nextOf(responses) : this.#withTimeout(nextOf(responses)));
      const events = response.matches.flatMap(({ wire: index, message }): FleetEvent | [] => {
        const wire = wires[index];
        return wire && message ? { node, kind: "match", wire, message } : [];
      });
      if (response.missed > 0n) events.push({ node, kind: "missed", count: Number(response.missed) });
      for (const group of response.groups) groups.push(group);
      if (groups.length > maxGroups) throw new VoltError(Code.ResourceExhausted, `it sent over ${maxGroups} groups`);
      if (response.caughtUp && !caughtUp)
        events.push({ node, kind: "done", count: Number(response.count), groups, untimed: Number(response.untimed) });
      caughtUp ||= response.caughtUp;
      await this.#emit(events);
    }
    this.close();
  }

  async #open(): Promise<{ responses: AsyncIterator<QueryWiresResponse>; first: QueryWiresResponse }> {
    const { signal } = this.#stop;
    const client = new VoltClient(await (this.options.configFor?.(this.node, signal) ?? this.#join(signal)));
    onAbort(signal, () => client.close());
    const responses = client.service(MessageAPI).queryWires(this.query, { signal })[Symbol.asyncIterator]();
    return { responses, first: await nextOf(responses) };
  }

  async #join(signal: AbortSignal): Promise<ClientConfig> {
    const { config, node } = this;
    if (!node.ca_pem) throw failedPrecondition("it has not shown the key that its DID comes from");
    const { key, vc, identity_did } = config.credential ?? {};
    const credential = { key, vc, identity_did };
    const joinConfig = { client_name: config.client_name, p: config.p, credential, volt: node };
    const joined =
      node.id === config.volt.id
        ? { config: { ...config, volt: node }, approved: true }
        : await join(joinConfig, { signal });
    if (!joined.approved) {
      const did = joined.config.credential?.identity_did;
      throw permissionDenied(`it has not let you in; its owner can start it with --trust ${did}`);
    }
    return joined.config;
  }

  #withTimeout<T>(work: Promise<T>): Promise<T> {
    const { timeoutMs } = this.options;
    const giveUp = (): void =>
      this.#stop.abort(new VoltError(Code.DeadlineExceeded, `it did not answer in ${timeoutMs / 1000} s`));
    return within(timeoutMs, giveUp, untilAborted(this.#stop.signal, work));
  }

  async #emit(events: FleetEvent[]): Promise<void> {
    this.#events = events.reverse();
    this.options.notify();
    while (this.#events.length > 0) await this.#drained.next();
  }
}

async function nextOf(responses: AsyncIterator<QueryWiresResponse>): Promise<QueryWiresResponse> {
  const { done, value } = await responses.next();
  if (done) throw unavailable("it ended the query early");
  return value;
}
