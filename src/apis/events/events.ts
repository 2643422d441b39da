import { Action } from "../../base/actions.js";
import { onAbort } from "../../base/async/abort.js";
import { Code, VoltError } from "../../base/errors.js";
import { hasKind, Kind } from "../../base/kinds.js";
import { updateMessage } from "../../core/auth/dids/log.js";
import { requireRegistryAccess } from "../../core/auth/dids/routes.js";
import { sessionMessage } from "../../core/auth/identity/session-message.js";
import { principalOf, type SessionRecord, sessions as sessionRecords } from "../../core/auth/identity/sessions.js";
import type { ConnectedClient } from "../../core/connections/connections.js";
import { commonNeeds, type Needs } from "../../core/feature.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import { type Change, difference, resources as resourceRecords } from "../../core/resources/tree.js";
import type { Transaction } from "../../core/store/transaction.js";
import { ConnectAuthRequestType, ConnectResourceEvent } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { OnlineStatus } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { Subscriber } from "./subscriber.js";

export const needs = [...commonNeeds, "parameters", "sessions", "identities", "didLog", "connections"] as const;

type Parts = Needs<typeof needs>;

const { CREATE, UPDATE, DELETE, CREATE_CHILD, DELETE_CHILD, DATABASE_WRITE } = ConnectResourceEvent;

/** Sends committed changes to Connect streams, each filtered by what its caller may read. */
export class Events {
  readonly #subscribers = {
    resources: new Set<Subscriber>(),
    sessions: new Set<Subscriber>(),
    dids: new Set<Subscriber>(),
  };

  constructor(private readonly parts: Parts) {
    const { store, tree, sessions, didLog, connections } = parts;
    connections.onOpen((connection) => this.#subscribe(connection));
    tree.onChange((tx, change) => this.#resourceChanged(tx, change));
    tree.onTouch((record, what) =>
      this.#notify(this.#readersOf(record), what === "database" ? DATABASE_WRITE : UPDATE, record),
    );
    sessions.onChange((tx, before, after) => tx.afterCommit(() => this.#sessionChanged(before, after)));
    store.follow(resourceRecords, (tx, before, after) => this.#resourceChanged(tx, { before, after }));
    store.follow(sessionRecords, (tx, before, after) => tx.afterCommit(() => this.#sessionChanged(before, after)));
    didLog.listen((update) => {
      const value = { update: updateMessage(update, tree.rootId) };
      Subscriber.deliver([...this.#subscribers.dids], { event: { case: "didRegistryUpdate", value } });
    });

    // An identity is online while it has a connection.
    const isOffline = ({ id, kinds }: ResourceRecord): boolean =>
      hasKind(kinds, Kind.identity) && connections.of(id).length === 0;
    tree.onMessage(isOffline, (_, message) => Object.assign(message, { onlineStatus: OnlineStatus.OFFLINE }));
    connections.onPresence((principal) => {
      const identity = this.#subscribers.resources.size > 0 ? tree.get(store, principal) : undefined;
      if (identity && hasKind(identity.kinds, Kind.identity)) tree.touch(identity);
    });
  }

  #subscribe(connection: ConnectedClient): void {
    const { call, hello } = connection;
    const { resources, sessions, dids } = this.#subscribers;
    const wanted = [
      hello.subscribeResourceEvents && resources,
      hello.subscribeAuthRequests && sessions,
      hello.subscribeDidRegistryUpdates && dids,
    ];
    const lists = wanted.filter((list) => list !== false);
    if (lists.length === 0) return;
    const { caller } = call;
    if (!caller) throw new VoltError(Code.Unauthenticated, "events need a live session");
    if (hello.subscribeDidRegistryUpdates) {
      requireRegistryAccess(this.parts, caller);
      call.hold(() => requireRegistryAccess(this.parts, caller));
    }
    const subscriber = new Subscriber(connection, caller, this.parts.limits);
    for (const list of lists) {
      list.add(subscriber);
      onAbort(call.signal, () => list.delete(subscriber));
    }
  }

  #resourceChanged(tx: Pick<Transaction, "afterCommit">, { before, after }: Change): void {
    const { store, tree } = this.parts;
    const id = (after ?? before)?.id ?? "";
    const parents = difference(before?.parents, after?.parents);
    // Find its readers now, from the committed state: after this commit its rules may be gone.
    const stored = parents.removed.length > 0 && this.#subscribers.resources.size > 0 ? tree.get(store, id) : undefined;
    const earlierReaders = stored ? this.#readersOf(stored) : [];
    tx.afterCommit(() => {
      if (this.#subscribers.resources.size === 0) return;
      // A later change in the same commit may have deleted it, or changed who may see what of it.
      const current = after && tree.get(store, id);
      const readers = current ? this.#readersOf(current) : [];
      if (current) this.#notify(readers, before ? UPDATE : CREATE, current);
      // A subscriber who can no longer read it gets a DELETE.
      if (stored)
        this.#notify(
          earlierReaders.filter((reader) => !readers.includes(reader)),
          DELETE,
          stored,
        );
      this.#notifyParents(earlierReaders, DELETE_CHILD, parents.removed);
      this.#notifyParents(readers, CREATE_CHILD, parents.added);
    });
  }

  #notifyParents(childReaders: readonly Subscriber[], event: ConnectResourceEvent, parentIds: readonly string[]): void {
    for (const id of parentIds) {
      const parent = this.parts.tree.get(this.parts.store, id);
      if (parent) this.#notify(this.#readersOf(parent, childReaders), event, parent);
    }
  }

  #readersOf(record: ResourceRecord, among: Iterable<Subscriber> = this.#subscribers.resources): Subscriber[] {
    return [...among].filter(({ caller }) => this.parts.policy.permits(this.parts.store, caller, Action.read, record));
  }

  #notify(subscribers: readonly Subscriber[], event: ConnectResourceEvent, record: ResourceRecord): void {
    if (subscribers.length === 0) return;
    const value = { event, resource: this.parts.tree.message(record) };
    const interested = subscribers.filter(({ connection }) => {
      const only = connection.hello.resourceEventList;
      return only.length === 0 || only.includes(event);
    });
    Subscriber.deliver(interested, { event: { case: "connectResource", value } });
  }

  #sessionChanged(before: SessionRecord | undefined, after: SessionRecord | undefined): void {
    const { store, policy, now } = this.parts;
    const session = after ?? before;
    if (!session || this.#subscribers.sessions.size === 0) return;
    const { NEW_SESSION, UPDATE_SESSION, DELETE_SESSION } = ConnectAuthRequestType;
    const requestType = !before ? NEW_SESSION : after ? UPDATE_SESSION : DELETE_SESSION;
    const value = { session: sessionMessage(store, this.parts, session), requestType, timestamp: BigInt(now()) };
    const entitled = [...this.#subscribers.sessions].filter(
      ({ caller }) =>
        caller.principal === principalOf(session) || policy.hasPrivilege(store, caller, "volt:get-sessions"),
    );
    Subscriber.deliver(entitled, { event: { case: "connectAuthRequest", value } });
  }
}
